-- Schema version 1 of the ASH store, for MySQL and MariaDB. Running it again changes nothing.
-- For another table name, replace ash_contexts throughout. Times are Unix milliseconds.
-- Text is binary: a VARCHAR would match regardless of case and trailing spaces.

CREATE TABLE IF NOT EXISTS `ash_contexts` (
    context_id      VARBINARY(256) PRIMARY KEY,
    binding         BLOB NOT NULL,
    mode            VARBINARY(20),
    issued_at       BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    nonce           VARBINARY(512),
    consumed_at     BIGINT,
    proof_hash      VARBINARY(64),
    next_context_id VARBINARY(256),
    details         MEDIUMBLOB,
    INDEX `ash_contexts_expiry` (expires_at)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS `ash_contexts_counters` (
    counter_key VARBINARY(255) PRIMARY KEY,
    hits        BIGINT NOT NULL,
    resets_at   BIGINT NOT NULL,
    INDEX `ash_contexts_counters_expiry` (resets_at)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS `ash_contexts_schema` (version BIGINT PRIMARY KEY) ENGINE = InnoDB;
INSERT INTO `ash_contexts_schema` (version) VALUES (1) ON DUPLICATE KEY UPDATE version = version;
