<srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema">
  <rules-for root="depot_item">
    <rule id="some" target="qty" assert="qty > 0" message="100% of &lt;#{qty}> is too few"/>
    <rule id="weight" mode="correct" target="weight" value="qty * 2"/>
    <rule id="packed_in" on="insert" mode="correct" target="packed_in" value="../crate_code"/>
    <rule id="stays" on="delete" assert="not($old/parent::depot_crate/sealed)" message="Sealed"/>
    <rule id="unique_qty" deferred="true" target="qty" message="Twice #{qty}"
          assert="count(../depot_item[qty = current()/qty]) = 1"/>
  </rules-for>
  <rules-for root="depot_crate">
    <rule id="upper" mode="correct" target="crate_code" value="upper-case(crate_code)"/>
    <rule id="code" target="crate_code" assert="string-length(crate_code) > 1" message="Short"/>
    <rule id="crate_weight" mode="correct" target="weight" value="sum(depot_item/weight)"/>
    <rule id="liftable" target="weight" assert="weight &lt;= 60" message="Heavy"/>
    <rule id="parts" deferred="true" mode="correct" target="parts" value="count(depot_item)"/>
    <rule id="filled" deferred="true" assert="exists(depot_item)" message="Empty"/>
    <rule id="few_tags" target="crate_code" assert="count(depot_crate_tags) &lt;= 2" message="Tags"/>
  </rules-for>
  <rules-for root="depot_crate_tags">
    <rule id="not_retired" assert="parent::depot_tag/name != 'retired'" message="Retired"/>
  </rules-for>
  <rules-for root="depot_depot_routes">
    <rule id="not_to_first" assert="to_depot_id != 0" message="No way back"/>
  </rules-for>
  <rules-for root="depot_depot">
    <rule id="load" mode="correct" target="load" value="sum(depot_crate/weight)"/>
    <rule id="room" deferred="true" target="capacity" assert="capacity >= load" message="Full"/>
  </rules-for>
  <rules-for root="depot_permit">
    <rule id="term" target="years" assert="years * 10 &lt;= ../capacity" message="Long"/>
  </rules-for>
  <rules-for root="depot_note">
    <rule id="said" target="text" assert="string-length(text) > 1" message="Terse"/>
  </rules-for>
</srml-def>
