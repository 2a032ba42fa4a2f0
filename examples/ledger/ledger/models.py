"""Double-entry bookkeeping. The business logic is all in rules/0002.xml."""

from django.db import models

from srml_pg.django.models import CorrectedModel


def money(**options):
    return models.DecimalField(max_digits=12, decimal_places=2, **options)


class Account(CorrectedModel):
    name = models.CharField(max_length=50, unique=True)
    overdraft = money(default=0)
    balance = money(default=0, editable=False)

    derived_fields = ["balance"]

    def __str__(self):
        return self.name


class Entry(CorrectedModel):
    memo = models.CharField(max_length=200)
    audited = models.BooleanField(default=False)
    turnover = money(default=0, editable=False)

    derived_fields = ["turnover"]

    class Meta:
        verbose_name_plural = "entries"

    def __str__(self):
        return self.memo


class Posting(CorrectedModel):
    entry = models.ForeignKey(Entry, models.CASCADE, related_name="postings")
    account = models.ForeignKey(Account, models.PROTECT, related_name="postings")
    amount = money()
    posted_as = models.CharField(max_length=50, editable=False)

    def __str__(self):
        return f"{self.amount} to {self.posted_as}"
