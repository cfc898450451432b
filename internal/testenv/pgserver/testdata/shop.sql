-- A schema with the things that are hard to split, or that need psql's way of running them.
CREATE EXTENSION citext;
CREATE SCHEMA audit;
CREATE TYPE status AS ENUM ('new');
COMMIT;
ALTER TYPE status ADD VALUE 'paid';

CREATE TABLE customers (id bigserial PRIMARY KEY, email citext UNIQUE, note text DEFAULT E'it\'s; \\');
CREATE TABLE orders (
    id bigint GENERATED ALWAYS AS IDENTITY,
    customer bigint REFERENCES customers,
    status status DEFAULT 'paid'
) PARTITION BY HASH (id);
CREATE TABLE orders_all PARTITION OF orders FOR VALUES WITH (MODULUS 1, REMAINDER 0);
CREATE TABLE audit."log; book" (entry text);
CREATE INDEX CONCURRENTLY ON customers (note) WHERE note <> ';';
COMMENT ON TABLE customers IS 'one;
-- +goose Down
\i two';

CREATE FUNCTION audit.note() RETURNS trigger LANGUAGE plpgsql AS $body$
BEGIN
    INSERT INTO audit."log; book" VALUES ($$changed; $$ || TG_TABLE_NAME);
    RETURN NULL;
END;
$body$;
CREATE TRIGGER note AFTER INSERT ON customers FOR EACH ROW EXECUTE FUNCTION audit.note();

CREATE FUNCTION label(s status) RETURNS text LANGUAGE sql
BEGIN ATOMIC
    SELECT 1;
    SELECT CASE s WHEN 'paid' THEN 'done;' ELSE 'open' END;
END;

CREATE VIEW emails AS SELECT email FROM customers;
CREATE RULE add AS ON INSERT TO emails DO INSTEAD (
    INSERT INTO customers (email) VALUES (NEW.email);
    NOTIFY emails
);

COPY customers (email, note) FROM stdin;
ann@example.com	a; 'b\n\\.
bob@example.com	\N
\.
INSERT INTO orders (customer) VALUES (2);

ALTER TABLE customers OWNER TO shop_owner;
GRANT SELECT ON customers TO shop_reader;
ALTER DEFAULT PRIVILEGES FOR ROLE shop_owner GRANT SELECT ON TABLES TO shop_reader;
