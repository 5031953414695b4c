-- Schema version 1 of the ASH store, for SQLite. Running it again changes nothing.
-- For another table name, replace ash_contexts throughout. Times are Unix milliseconds.

CREATE TABLE IF NOT EXISTS "ash_contexts" (
    context_id      TEXT NOT NULL PRIMARY KEY,
    binding         TEXT NOT NULL,
    mode            TEXT,
    issued_at       BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    nonce           TEXT,
    consumed_at     BIGINT,
    proof_hash      TEXT,
    next_context_id TEXT,
    details         TEXT
);
CREATE INDEX IF NOT EXISTS "ash_contexts_expiry" ON "ash_contexts" (expires_at);

CREATE TABLE IF NOT EXISTS "ash_contexts_counters" (
    counter_key TEXT NOT NULL PRIMARY KEY,
    hits        BIGINT NOT NULL,
    resets_at   BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS "ash_contexts_counters_expiry" ON "ash_contexts_counters" (resets_at);

CREATE TABLE IF NOT EXISTS "ash_contexts_schema" (version BIGINT PRIMARY KEY);
INSERT INTO "ash_contexts_schema" (version) VALUES (1) ON CONFLICT DO NOTHING;
