<?xml version="1.0" encoding="UTF-8"?>
<!-- The first book's tax needs correcting, and the second's total is wrong. -->
<cart xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
      xsi:noNamespaceSchemaLocation="rules.xsd" has_discount="false">
  <book cover="digital">
    <title>Tide Tables</title>
    <qty>1</qty>
    <price>12</price>
    <discount>0</discount>
    <tax>25</tax>
    <total>12</total>
  </book>
  <book cover="hardcover">
    <title>School Atlas</title>
    <qty>25</qty>
    <price>40</price>
    <discount>10</discount>
    <tax>25</tax>
    <total>1625</total>
  </book>
</cart>
