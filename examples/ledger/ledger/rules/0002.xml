<srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema">
  <rules-for root="ledger_posting">
    <!-- A form shows an assertion's failure beside its target. -->
    <rule id="not_zero" target="amount" assert="amount != 0" message="Nothing to post"/>
    <!-- The name that the account had at the time. -->
    <rule id="posted_as" on="insert" mode="correct"
          target="posted_as" value="parent::ledger_account/name"/>
    <rule id="not_into_audited" on="insert update" assert="not(parent::ledger_entry/audited)"
          message="An audited entry takes no new amounts"/>
    <rule id="not_out_of_audited" on="update delete"
          assert="not($old/parent::ledger_entry/audited)"
          message="An audited entry keeps its postings"/>
  </rules-for>

  <rules-for root="ledger_entry">
    <!-- These can hold only once all of an entry's postings are written. -->
    <rule id="two_sides" deferred="true" assert="count(ledger_posting) >= 2"
          message="An entry needs two postings or more"/>
    <rule id="balanced" deferred="true" assert="sum(ledger_posting/amount) = 0"
          message="The postings add up to #{sum(ledger_posting/amount)}, not to 0"/>
    <rule id="turnover" deferred="true" mode="correct"
          target="turnover" value="sum(ledger_posting[amount > 0]/amount)"/>
    <rule id="audited_is_final" on="update delete" assert="not($old/audited)"
          message="This entry has been audited"/>
  </rules-for>

  <rules-for root="ledger_account">
    <rule id="balance" mode="correct" target="balance" value="sum(ledger_posting/amount)"/>
    <rule id="covered" deferred="true" target="overdraft" assert="balance + overdraft >= 0"
          message="#{name} would stand at #{balance}, and may owe only #{overdraft}"/>
  </rules-for>
</srml-def>
