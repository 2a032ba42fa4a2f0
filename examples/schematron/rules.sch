<?xml version="1.0" encoding="UTF-8"?>
<schema xmlns="http://purl.oclc.org/dsdl/schematron" queryBinding="xslt2"
        xmlns:srml="http://www.sed.inf.u-szeged.hu/SRMLSchema">
  <ns prefix="i" uri="urn:example:invoice"/>
  <ns prefix="xs" uri="http://www.w3.org/2001/XMLSchema"/>
  <phase id="dates"><active pattern="terms"/></phase>

  <pattern id="amounts">
    <rule context="i:Line[@sample = 'true']">
      <srml:rule id="free" mode="correct" target="i:Amount" value="0" message="A sample is free"/>
    </rule>
    <rule context="i:Line">
      <srml:rule id="amount" mode="correct" target="i:Amount" value="i:Quantity * i:Price"/>
      <assert id="quantity" test="i:Quantity > 0">Order some <value-of select="i:Item"/></assert>
    </rule>
    <rule context="i:Invoice">
      <srml:rule id="total" mode="correct" target="i:Total" value="sum(i:Line/i:Amount)"/>
      <assert id="currency" test="count(distinct-values(//@currency)) = 1">Use one currency</assert>
    </rule>
  </pattern>

  <pattern id="terms">
    <rule context="i:Invoice">
      <let name="days" value="days-from-duration(xs:date(i:Due) - xs:date(i:Issued))"/>
      <assert id="due" test="$days ge 0">The invoice is due before it is issued</assert>
      <report id="slow" test="$days gt 60" flag="warning">
        Payment takes <value-of select="$days"/> days
      </report>
    </rule>
  </pattern>
</schema>
