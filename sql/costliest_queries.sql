-- The logged queries that cost most in retrieval and requests, where their files are now.
SELECT query_id,
       min(at) AS at,
       string_agg(DISTINCT table_name, ', ') AS tables,
       count(*) AS files,
       round(sum(scans.bytes) / 1048576.0, 1) AS mb_read,
       sum(scans.bytes / 1073741824.0 * read_per_gb + requests / 1000.0 * get_per_1000) AS dollars
FROM scope_scans() AS scans
JOIN scope_files() USING (table_name, file)
JOIN scope_tiers() USING (tier)
GROUP BY query_id
ORDER BY dollars DESC
LIMIT 20;
