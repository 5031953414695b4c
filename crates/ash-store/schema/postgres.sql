-- Schema version 1 of the ASH store, for PostgreSQL. Running it again changes nothing.
-- For another table name, replace ash_contexts throughout. Times are Unix milliseconds.

CREATE TABLE IF NOT EXISTS "ash_contexts" (
    context_id      VARCHAR(256) COLLATE "C" PRIMARY KEY,
    binding         TEXT NOT NULL,
    mode            VARCHAR(20),
    issued_at       BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    nonce           VARCHAR(512),
    consumed_at     BIGINT,
    proof_hash      VARCHAR(64),
    next_context_id VARCHAR(256),
    details         TEXT
);
CREATE INDEX IF NOT EXISTS "ash_contexts_expiry" ON "ash_contexts" (expires_at);

CREATE TABLE IF NOT EXISTS "ash_contexts_counters" (
    counter_key VARCHAR(255) COLLATE "C" PRIMARY KEY,
    hits        BIGINT NOT NULL,
    resets_at   BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS "ash_contexts_counters_expiry" ON "ash_contexts_counters" (resets_at);

CREATE TABLE IF NOT EXISTS "ash_contexts_schema" (version BIGINT PRIMARY KEY);
INSERT INTO "ash_contexts_schema" (version) VALUES (1) ON CONFLICT DO NOTHING;
