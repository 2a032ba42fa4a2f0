<?audit first?>
<!-- before -->
<shipment xmlns:c="urn:customs" xml:lang="en-GB" code="007" flag="false" sent="2024-02-29">
  <note>Handle <b>with</b> care<!-- really --> please</note>
  <box id="b1" c:class="A" kg="10">
    <item sku="x"><qty>2</qty><price> 1.10 </price></item>
    <item sku="y"><qty>10</qty><price>2.20</price></item>
    <box id="b2" kg="9"><item sku="x"><qty>3</qty><price>-2.5</price></item></box>
    <item sku="z"><qty>n/a</qty><price/></item>
  </box>
  <c:form c:class="B" xml:lang="de">Zoll&#160;ß  𝄞</c:form>
  <null>true</null>
  <div>7</div>
  <in><?step two?>8</in>
</shipment>
