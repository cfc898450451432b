CREATE TABLE accounts (
    id      bigint PRIMARY KEY,
    balance bigint NOT NULL CHECK (balance >= 0),
    -- Who made the last change, if Config.Settings names someone.
    changed_by text
);

CREATE FUNCTION sign() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.changed_by := nullif(current_setting('app.user', true), '');
    RETURN NEW;
END $$;

CREATE TRIGGER sign BEFORE INSERT OR UPDATE ON accounts FOR EACH ROW EXECUTE FUNCTION sign();
