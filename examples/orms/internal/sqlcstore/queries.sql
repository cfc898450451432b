-- name: Create :exec
INSERT INTO accounts (id, balance) VALUES ($1, $2);

-- name: Balance :one
SELECT balance FROM accounts WHERE id = $1;

-- name: Add :exec
UPDATE accounts SET balance = balance + @cents WHERE id = @id;
