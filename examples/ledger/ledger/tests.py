from django.contrib.auth.models import User
from django.db import IntegrityError, transaction
from django.test import TestCase, TransactionTestCase

from ledger.forms import AccountForm, EntryForm, PostingFormSet
from ledger.models import Account, Entry, Posting
from srml_pg import violations_of
from srml_pg.django.forms import all_valid

BANK, CAPITAL, RENT = 1, 2, 3


def entry_data(*postings):
    data = {"memo": "March", "postings-TOTAL_FORMS": len(postings), "postings-INITIAL_FORMS": 0}
    for n, (account, amount) in enumerate(postings):
        data |= {f"postings-{n}-account": account, f"postings-{n}-amount": amount}
    return data


class FormTests(TestCase):
    fixtures = ["opening"]

    def test_a_violation_is_beside_its_field(self):
        data = {"name": "Capital", "overdraft": 100}
        form = AccountForm(data, instance=Account.objects.get(pk=CAPITAL))
        self.assertFormError(form, "overdraft", "Capital would stand at -500, and may owe only 100")

    def test_an_entry_is_tried_with_its_postings(self):
        for rent, errors in ((90, ["The postings add up to 10, not to 0"]), (80, [])):
            data = entry_data((BANK, -80), (RENT, rent))
            form = EntryForm(data)
            self.assertEqual(all_valid([form, PostingFormSet(data)]), not errors)
            self.assertFormError(form, None, errors)
        self.assertEqual(Entry.objects.count(), 1)

    def test_the_admin(self):
        self.client.force_login(User.objects.create_superuser("clerk"))
        page = "/admin/ledger/entry/add/"
        response = self.client.post(page, entry_data((BANK, -80), (RENT, 0)))
        self.assertContains(response, "Nothing to post")
        response = self.client.post(page, entry_data((BANK, -600), (RENT, 600)))
        self.assertContains(response, "Bank would stand at -100")
        response = self.client.post(page, entry_data((BANK, -80), (RENT, 80)))
        self.assertRedirects(response, "/admin/ledger/entry/")
        self.assertEqual(Account.objects.get(pk=BANK).balance, 420)


class CommitTests(TransactionTestCase):
    """Each of these leaves an audited entry, which the flush after it must remove."""

    fixtures = ["opening"]

    def test_saved_objects_show_their_corrections(self):
        bank = Account.objects.get(pk=BANK)
        with transaction.atomic():
            entry = Entry.objects.create(memo="March")
            posting = entry.postings.create(account=bank, amount=-80)
            self.assertEqual((posting.posted_as, bank.balance), ("Bank", 420))
            entry.postings.create(account_id=RENT, amount=80)
        self.assertEqual(entry.turnover, 80)

    def test_the_fixture_is_loaded_as_written_and_then_guarded(self):
        self.assertEqual(Posting.objects.get(account=BANK).posted_as, "Savings")
        with self.assertRaises(IntegrityError) as caught:
            Entry.objects.update(audited=False)
        self.assertEqual([v.rule for v in violations_of(caught.exception)], ["audited_is_final"])
