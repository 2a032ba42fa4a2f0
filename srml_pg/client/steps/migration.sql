DO $once$
BEGIN
    IF NOT EXISTS (SELECT FROM srml._migrations WHERE number = @NUMBER@) THEN
        IF current_setting('srml.install_migrated')::int < @NUMBER@ THEN
            EXECUTE @SQL@;
        END IF;
        INSERT INTO srml._migrations (number, name) VALUES (@NUMBER@, @NAME@);
    END IF;
END
$once$;
