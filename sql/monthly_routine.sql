-- Finishes last month's changes, checks what they save, and stages this month's. It changes data.
SELECT action, count(*) AS files FROM scope_publish() GROUP BY action;
SELECT action, sum(bytes) AS bytes FROM scope_vacuum(dry_run => false) GROUP BY action;
SELECT table_name, at, predicted_saving, metered_saving, note FROM scope_savings();
SELECT table_name, sum(cost_before) AS cost_before, sum(cost_after) AS cost_after
FROM scope_plan(horizon_months => 12)
GROUP BY table_name;
SELECT action, sum(files) AS files, min(detail) AS detail FROM scope_apply() GROUP BY action;
