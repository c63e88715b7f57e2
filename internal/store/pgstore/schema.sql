-- Keys and values are bytes, so that neither the database's locale nor its encoding matters. No text
-- here has a backslash, whose meaning depends on standard_conforming_strings.

-- One row. Every write locks it until its commit, so writes become visible in the order of their
-- numbers. A sequence would let a later number commit first, and a reader skip the earlier.
CREATE TABLE IF NOT EXISTS ams_head (
  one    boolean PRIMARY KEY DEFAULT true CHECK (one),
  format integer NOT NULL,
  origin text NOT NULL,
  seq    bigint NOT NULL
) WITH (fillfactor = 10);

CREATE TABLE IF NOT EXISTS ams_changes (seq bigint PRIMARY KEY, mark bigint NOT NULL, entries bytea NOT NULL, lists boolean NOT NULL, state bytea);
CREATE TABLE IF NOT EXISTS ams_revoked (field bytea PRIMARY KEY, epoch bigint NOT NULL, expires bigint NOT NULL);
-- kind is users, lists or meta.
CREATE TABLE IF NOT EXISTS ams_values (kind text COLLATE "C", key bytea, value bytea NOT NULL, PRIMARY KEY (kind, key));
CREATE TABLE IF NOT EXISTS ams_index (member bytea PRIMARY KEY);

CREATE TABLE IF NOT EXISTS ams_nodes (name text PRIMARY KEY, renewed bigint NOT NULL, keys text NOT NULL);
CREATE TABLE IF NOT EXISTS ams_key_sets (keys text PRIMARY KEY, since bigint NOT NULL);
-- Nodes write here to see whether synchronous standbys answer. confirmed is the last timeline on which they did.
CREATE TABLE IF NOT EXISTS ams_beats (slot integer PRIMARY KEY, at timestamptz NOT NULL, confirmed bigint NOT NULL);
CREATE TABLE IF NOT EXISTS ams_ys7 (name bytea PRIMARY KEY, value bytea NOT NULL, until timestamptz NOT NULL);

-- Writes one batch whole, or nothing. Returns ok, race, quota, format or origin. It is one statement,
-- so a node that stalls cannot keep the lock, and it works through a pooler.
CREATE OR REPLACE FUNCTION ams_write(
  _format integer, _origin text, _now bigint, _mark bigint, _entries bytea, _replicated boolean, _keep bigint,
  _fields bytea[], _epochs bigint[], _expires bigint[], _unless bytea[], _unless_epochs bigint[],
  _kinds text[], _keys bytea[], _was bytea[], _values bytea[], _link bytea[], _unlink bytea[], _quota_prefix bytea, _quota bigint
) RETURNS text LANGUAGE plpgsql SET lock_timeout = '6s' SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
  head ams_head;
BEGIN
  -- At a stricter level, a write that waited for the lock would fail or not see the one before it.
  IF current_setting('transaction_isolation') <> 'read committed' THEN
    RAISE EXCEPTION 'AMS needs default_transaction_isolation = ''read committed''';
  END IF;
  SELECT * INTO head FROM ams_head WHERE one FOR UPDATE;
  IF NOT FOUND OR head.origin <> _origin THEN RETURN 'origin'; END IF;
  IF head.format <> _format THEN RETURN 'format'; END IF;

  IF _unless IS NOT NULL AND EXISTS (
    SELECT FROM unnest(_unless, _unless_epochs) u(field, epoch)
    WHERE (SELECT r.epoch >= u.epoch AND r.expires > _now FROM ams_revoked r WHERE r.field = u.field)
  ) THEN RETURN 'race'; END IF;
  IF _keys IS NOT NULL AND EXISTS (
    SELECT FROM unnest(_kinds, _keys, _was) s(kind, key, was)
    WHERE coalesce((SELECT substr(v.value, 1, greatest(length(s.was), 1)) FROM ams_values v WHERE v.kind = s.kind AND v.key = s.key), '') <> s.was
  ) THEN RETURN 'race'; END IF;
  -- Nested, so that a deletion does not touch ams_index, nor wait for a lock on it.
  IF _quota > 0 THEN
    IF (SELECT count(*) FROM ams_index WHERE member > _quota_prefix AND member < _quota_prefix || decode('ff', 'hex')) >= _quota
    THEN RETURN 'quota'; END IF;
  END IF;

  IF _fields IS NOT NULL THEN
    INSERT INTO ams_revoked AS r SELECT field, max(epoch), max(expires) FROM unnest(_fields, _epochs, _expires) e(field, epoch, expires) GROUP BY field
    ON CONFLICT (field) DO UPDATE SET epoch = greatest(r.epoch, excluded.epoch), expires = greatest(r.expires, excluded.expires);
  END IF;
  IF _keys IS NOT NULL THEN
    DELETE FROM ams_values v USING unnest(_kinds, _keys, _values) s(kind, key, value) WHERE s.value IS NULL AND v.kind = s.kind AND v.key = s.key;
    INSERT INTO ams_values SELECT * FROM unnest(_kinds, _keys, _values) s(kind, key, value) WHERE s.value IS NOT NULL
    ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value;
  END IF;
  IF _link IS NOT NULL THEN INSERT INTO ams_index SELECT unnest(_link) ON CONFLICT DO NOTHING; END IF;
  IF _unlink IS NOT NULL THEN DELETE FROM ams_index WHERE member = ANY (_unlink); END IF;

  UPDATE ams_head SET seq = head.seq + 1 WHERE one;
  INSERT INTO ams_changes VALUES (head.seq + 1, _mark, _entries, coalesce('lists' = ANY (_kinds), false), _values[array_position(_kinds, 'meta')]);
  IF head.seq % 1000 = 0 THEN DELETE FROM ams_changes WHERE seq < head.seq - _keep; END IF;
  IF NOT _replicated THEN PERFORM set_config('synchronous_commit', 'local', true); END IF;
  PERFORM pg_notify('ams', '');
  RETURN 'ok';
END $$;
