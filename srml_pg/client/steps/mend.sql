DO $mend$
DECLARE
    remedy text;
BEGIN
    FOR remedy IN SELECT wrong.remedy FROM srml._wrong_privileges() AS wrong LOOP
        EXECUTE remedy;
    END LOOP;
END
$mend$;
