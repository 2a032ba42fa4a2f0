<order id="7" paid="false" open="true" ref="6F9619FF-8B86-D011-B42D-00C04FC964FF">
  <code>007</code>
  <word>seven</word>
  <loose>007</loose>
  <placed>2024-02-28</placed>
  <due>2024-03-01</due>
  <forever>infinity</forever>
  <ancient>0044-03-15 BC</ancient>
  <packed>2024-02-28T18:00:00</packed>
  <sent>2024-02-29T01:30:00+01:30</sent>
  <opens>09:30:00</opens>
  <unknown>NaN</unknown>
  <endless>INF</endless>
  <void>(nil)</void>
  <line shipped="true"><qty>2</qty><price>0.10</price></line>
  <line shipped="false"><qty>3</qty><price>0.20</price></line>
  <line><qty>0</qty></line>
</order>
