from django.contrib import admin

from srml_pg.django.admin import RuleAdmin
from srml_pg.django.forms import RuleForm
from tests.django.depot.models import Crate, Depot, Item


class ItemInline(admin.StackedInline):
    model = Item
    form = RuleForm


@admin.register(Crate)
class CrateAdmin(RuleAdmin):
    form = RuleForm
    inlines = [ItemInline]
    exclude = ["depot"]

    def save_model(self, request, obj, form, change):
        obj.depot = Depot.objects.get()
        obj.save()


@admin.register(Item)
class ItemAdmin(RuleAdmin):
    list_display = ["id", "qty"]
    list_editable = ["qty"]
    actions = ["empty"]

    @admin.action
    def empty(self, request, queryset):
        queryset.update(qty=0)
