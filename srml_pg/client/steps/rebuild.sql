-- Stored rule sets get the triggers that this engine generates.
DO $rebuild$ BEGIN PERFORM srml._rebuild(); END $rebuild$;
