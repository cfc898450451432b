-- +goose Up
CREATE EXTENSION IF NOT EXISTS citext;
CREATE TYPE plan AS ENUM ('free');
CREATE TABLE accounts (
    id bigint PRIMARY KEY,
    email citext NOT NULL,
    plan plan NOT NULL DEFAULT 'free',
    balance bigint NOT NULL DEFAULT 0
);

-- +goose Down
DROP TABLE accounts;
DROP TYPE plan;
