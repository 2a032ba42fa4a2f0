from django.forms import inlineformset_factory

from ledger.models import Account, Entry, Posting
from srml_pg.django.forms import RuleForm


class AccountForm(RuleForm):
    class Meta:
        model = Account
        fields = ["name", "overdraft"]


class EntryForm(RuleForm):
    class Meta:
        model = Entry
        fields = ["memo"]


PostingFormSet = inlineformset_factory(Entry, Posting, fields=["account", "amount"])
