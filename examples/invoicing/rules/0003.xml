<srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema">
  <!-- Amounts climb from line to invoice to customer. -->
  <rules-for root="line">
    <rule id="some_goods" assert="qty > 0" message="A line needs a quantity of 1 or more"/>
    <rule id="copy_price" on="insert" mode="correct"
          target="unit_price" value="parent::product/price"/>
    <rule id="keep_price" on="update"
          assert="unit_price = $old/unit_price and product_id = $old/product_id"
          message="A line keeps its product and price; replace the line"/>
  </rules-for>
  <rules-for root="invoice">
    <rule id="total" mode="correct" target="total" value="sum(line/(qty * unit_price))"/>
  </rules-for>
  <rules-for root="customer">
    <rule id="balance" mode="correct" target="balance" value="sum(invoice[not(paid)]/total)"/>
    <rule id="credit_limit" assert="credit_limit >= balance"
          message="#{name} would owe #{balance}, over the limit of #{credit_limit}"/>
  </rules-for>

  <!-- A paid invoice is frozen, even against a correction of its total. The rules on its lines
       catch the changes that leave the total as it is. -->
  <rules-for root="invoice">
    <rule id="paid_is_final" on="update delete" assert="not($old/paid)"
          message="Invoice #{$old/id} is paid"/>
  </rules-for>
  <rules-for root="line">
    <rule id="not_into_paid" on="insert update" assert="not(parent::invoice/paid)"
          message="Invoice #{invoice_id} is paid and takes no new amounts"/>
    <rule id="not_out_of_paid" on="update delete" assert="not($old/parent::invoice/paid)"
          message="Invoice #{$old/invoice_id} is paid and keeps its lines"/>
  </rules-for>
</srml-def>
