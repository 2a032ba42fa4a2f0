"""Private: the PL/pgSQL that enforces a plan, for the extension and for the compiled form alike.

The steps of a write, in order:

1. `before_row` corrects the row that is being written, and computes its stamps.
2. `changes` reads from the transition tables which keys the statement has touched.
3. `readers` follows the links back to the rows whose rules read what changed. On the way it takes
   `locks`, which also add `deltas` to the running `totals`.
4. `corrections` updates those rows. Each UPDATE is a write of its own, and starts at step 1.
5. `verdicts` judges them, and `reports` describes what is wrong.

`after_statement` puts steps 2 to 5 together. Steps 4 and 5 go to the `queue` while the statement
is unfinished, or if the rule is deferred. All of them call the `rule_functions`.
"""
