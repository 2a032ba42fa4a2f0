DO $leave$
BEGIN
    EXECUTE current_setting('srml.install_privileges');
    PERFORM set_config('srml.install_privileges', '', true);
    PERFORM set_config(key, value, true)
    FROM json_each_text(current_setting('srml.install_settings')::json);
END
$leave$;
SET LOCAL srml.install_settings = '';
