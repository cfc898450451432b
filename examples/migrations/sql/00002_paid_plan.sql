-- +goose NO TRANSACTION
-- +goose Up
ALTER TYPE plan ADD VALUE 'paid';
CREATE UNIQUE INDEX CONCURRENTLY paying_emails ON accounts (email) WHERE plan = 'paid';

-- +goose Down
DROP INDEX CONCURRENTLY paying_emails;
