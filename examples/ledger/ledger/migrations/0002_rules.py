from django.conf import settings
from django.db import migrations

from srml_pg.django.operations import CompileRuleSet, InstallSrml, LoadRuleSet


class Migration(migrations.Migration):
    dependencies = [("ledger", "0001_tables")]

    # A real project has just one of the two.
    if settings.LEDGER_COMPILED:
        operations = [CompileRuleSet("ledger", "rules/0002.xml", previous=None)]
    else:
        operations = [InstallSrml(), LoadRuleSet("ledger", "rules/0002.xml", previous=None)]
