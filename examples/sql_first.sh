#!/usr/bin/env bash
# A fit whose scan is run by psql, and whose predictions are a view. Python never reads the table in full.
#
#     examples/sql_first.sh postgresql://user@host/database
#
# It creates the tables customers, scan_result and coefficients and the view renewal, and drops them at the end.
set -euo pipefail

database=$1
scripts=$(cd "$(dirname "$0")/../sql/postgres" && pwd)
work=$(mktemp -d)
cd "$work"
run() { psql "$database" --quiet --set ON_ERROR_STOP=1 "$@"; }

run --file "$scripts/table.sql"

# 1. Draw the pilot. This saves the plan and prints its one scan statement.
subduck plan "renewed ~ visits + log(spend) + region" customers --con "$database" --save plan.json > scan.sql

# 2. Run the statement with any client or scheduler. In dbt, scan.sql is a model materialised as a table.
run <<< "CREATE TABLE scan_result AS $(cat scan.sql)"

# 3. Turn the small result into the fit.
subduck finish plan.json scan_result --con "$database" --save fit.json

# 4. Put the fit back into the database, as a table of coefficients and as an expression.
subduck sql fit.json --coefficients coefficients --con "$database"
run <<< "CREATE VIEW renewal AS SELECT *, $(subduck sql fit.json --dialect postgres) FROM customers"
run --command "SELECT region, avg(renewed) AS renewed, avg(prediction) AS predicted FROM renewal GROUP BY 1 ORDER BY 1"

run --command "DROP VIEW renewal; DROP TABLE customers, scan_result, coefficients"
rm -r "$work"
