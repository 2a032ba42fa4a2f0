from django.contrib import admin

from ledger.models import Account, Entry, Posting
from srml_pg.django.admin import RuleAdmin


class PostingInline(admin.TabularInline):
    model = Posting
    extra = 2
    readonly_fields = ["posted_as"]


@admin.register(Entry)
class EntryAdmin(RuleAdmin):
    inlines = [PostingInline]
    list_display = ["memo", "turnover", "audited"]
    readonly_fields = ["turnover"]


@admin.register(Account)
class AccountAdmin(RuleAdmin):
    list_display = ["name", "balance", "overdraft"]
    list_editable = ["overdraft"]
    readonly_fields = ["balance"]
