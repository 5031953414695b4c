CREATE TABLE IF NOT EXISTS accounts (name TEXT PRIMARY KEY, cents BIGINT NOT NULL);

CREATE TABLE IF NOT EXISTS transfers (
    sender    TEXT NOT NULL,
    key       TEXT NOT NULL,
    recipient TEXT NOT NULL,
    cents     BIGINT NOT NULL
);

CREATE TABLE IF NOT EXISTS idempotency_keys (
    account  TEXT NOT NULL,
    key      TEXT NOT NULL,
    request  TEXT NOT NULL,
    status   BIGINT, -- This and the response are set before the transaction commits.
    response TEXT,
    PRIMARY KEY (account, key)
);

INSERT INTO accounts VALUES ('alice', 10000), ('bob', 10000) ON CONFLICT DO NOTHING;
