-- The largest files that the log has never seen read.
SELECT table_name, file, bytes, codec, tier, arrived_at
FROM scope_files()
WHERE reads = 0
ORDER BY bytes DESC
LIMIT 20;
