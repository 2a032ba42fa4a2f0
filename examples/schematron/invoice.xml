<?xml version="1.0" encoding="UTF-8"?>
<Invoice xmlns="urn:example:invoice">
  <Issued>2026-03-02</Issued>
  <Due>2026-05-31</Due>
  <Line>
    <Item>Oak plank</Item>
    <Quantity>12</Quantity>
    <Price currency="EUR">7.50</Price>
    <Amount currency="EUR">75.00</Amount>
  </Line>
  <Line sample="true">
    <Item>Wax</Item>
    <Quantity>1</Quantity>
    <Price currency="EUR">4.20</Price>
    <Amount currency="EUR">0.00</Amount>
  </Line>
</Invoice>
