DO $once$
BEGIN
    IF NOT EXISTS (SELECT FROM srml._migrations WHERE number = @NUMBER@) THEN
        EXECUTE @SQL@;
        INSERT INTO srml._migrations (number, name) VALUES (@NUMBER@, @NAME@);
    END IF;
END
$once$;
