-- renewed ~ visits + log(spend) + region, by the corrected method. Run table.sql first.
-- `make sql` writes this file.

-- Profile: count the levels in some rows, to refuse an id before grouping by it.
WITH
-- The formula's columns under plain names, and an identity for each row.
source_rows AS (
  SELECT
    RAND(9223372036854775807) AS row_id,
    "renewed" AS c1_renewed,
    "visits" AS c2_visits,
    CAST("spend" AS DOUBLE) AS c3_spend,
    CAST("region" AS VARCHAR) AS c4_region
  FROM customers
),
first_rows AS (
  SELECT
    c4_region AS level1
  FROM source_rows
  LIMIT 20000
)
SELECT
  COUNT(DISTINCT level1) AS level1
FROM first_rows;

-- Profile: the rows of each class, in each cell of the factors.
WITH
-- The formula's columns under plain names, and an identity for each row.
source_rows AS (
  SELECT
    RAND(9223372036854775807) AS row_id,
    "renewed" AS c1_renewed,
    "visits" AS c2_visits,
    CAST("spend" AS DOUBLE) AS c3_spend,
    CAST("region" AS VARCHAR) AS c4_region
  FROM customers
),
levels AS (
  SELECT
    *,
    c4_region AS level1,
    CAST(c1_renewed AS BIGINT) AS stratum
  FROM source_rows
),
-- Whether the row can be used. A negative row_key says what is wrong with it.
checked AS (
  SELECT
    *,
    NOT (
      level1 IS NULL
    ) AND NOT (
      stratum IS NULL
    ) AS usable
  FROM levels
)
SELECT
  usable,
  stratum,
  level1,
  COUNT(*) AS row_count
FROM checked
GROUP BY
  usable,
  stratum,
  level1
LIMIT 500000;

-- Pilot: a Poisson sample. Python fits it, and its estimate gives the constants in the statements below.
WITH
-- The formula's columns under plain names, and an identity for each row.
source_rows AS (
  SELECT
    RAND(9223372036854775807) AS row_id,
    "renewed" AS c1_renewed,
    "visits" AS c2_visits,
    CAST("spend" AS DOUBLE) AS c3_spend,
    CAST("region" AS VARCHAR) AS c4_region
  FROM customers
),
-- The formula's expressions. Outside a function's domain they are NULL.
variables AS (
  SELECT
    *,
    CAST(c2_visits AS DOUBLE) AS v1_visits,
    CASE
      WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
      THEN NULL
      ELSE LN(CASE WHEN c3_spend > 0 THEN c3_spend END)
    END AS v2_log_spend,
    CAST(c1_renewed AS BIGINT) AS class_label
  FROM source_rows
),
-- Levels and classes as numbers from 0.
coded AS (
  SELECT
    variables.*,
    code1_region_levels.code AS code1_region,
    CAST(class_label AS DOUBLE) AS outcome,
    code1_region_levels_1
  FROM variables
  LEFT JOIN (VALUES
    ('east', 0, 0.02944640753828033e0),
    ('north', 1, 0.029708853238265002e0),
    ('south', 2, 0.02942907592701589e0),
    ('west', 3, 0e0)) AS code1_region_levels(level, code, code1_region_levels_1)
    ON c4_region = code1_region_levels.level
),
-- The row's chance of selection.
rates AS (
  SELECT
    *,
    GREATEST(
      ELEMENT_AT(
        ARRAY[0.015718945940435235e0, 0.017524743130783855e0],
        CAST(outcome AS INTEGER) + 1
      ),
      CASE
        WHEN code1_region_levels_1 > 0e0
        THEN ELEMENT_AT(
          ARRAY[0.02668801708033093e0, 0.02944640753828033e0, 0.026476039184537992e0, 0.029708853238265002e0, 0.0267022696929239e0, 0.02942907592701589e0, 0e0, 0e0],
          (
            code1_region * 2 + CAST(outcome AS INTEGER)
          ) + 1
        )
        ELSE 0e0
      END
    ) AS rate
  FROM coded
),
-- The Bernoulli trial, against a hash of the row's identity and the seed.
pilot_rows AS (
  SELECT
    *
  FROM rates
  WHERE
    CAST(FROM_BIG_ENDIAN_64(
      XXHASH64(CONCAT(TO_BIG_ENDIAN_64(2937467706859114685), TO_BIG_ENDIAN_64(row_id)))
    ) AS DOUBLE) * 5.421010862427522e-20 + 0.5e0 < 0.029708853238265002e0
    AND CAST(FROM_BIG_ENDIAN_64(
      XXHASH64(CONCAT(TO_BIG_ENDIAN_64(2937467706859114685), TO_BIG_ENDIAN_64(row_id)))
    ) AS DOUBLE) * 5.421010862427522e-20 + 0.5e0 < rate
),
-- Whether the row can be used. A negative row_key says what is wrong with it.
checked AS (
  SELECT
    *,
    CASE
      WHEN IS_FINITE(v1_visits + v2_log_spend)
      AND NOT (
        code1_region IS NULL
      )
      AND class_label BETWEEN 0 AND 1
      THEN row_id
      ELSE CASE
        WHEN c1_renewed IS NULL
        THEN -1
        WHEN c2_visits IS NULL
        THEN -2
        WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
        THEN -3
        WHEN c4_region IS NULL
        THEN -4
        WHEN v2_log_spend IS NULL OR NOT IS_FINITE(v2_log_spend)
        THEN -6
        WHEN c4_region IS NULL
        THEN -7
        WHEN class_label IS NULL
        THEN -8
        WHEN code1_region IS NULL
        THEN -9
        WHEN NOT (
          class_label BETWEEN 0 AND 1
        )
        THEN -10
        ELSE -11
      END
    END AS row_key
  FROM pilot_rows
)
SELECT
  row_key,
  outcome,
  v1_visits AS x1_visits,
  v2_log_spend AS x2_log_spend,
  code1_region AS code1_region,
  LEAST(rate, 1e0) AS rate
FROM checked
LIMIT 10600;

-- Scores: each row's score and probability, for inspection. A fit does not run this.
WITH
-- The formula's columns under plain names, and an identity for each row.
source_rows AS (
  SELECT
    RANDOM(9223372036854775807) AS row_id,
    "renewed" AS c1_renewed,
    "visits" AS c2_visits,
    CAST("spend" AS DOUBLE) AS c3_spend,
    CAST("region" AS VARCHAR) AS c4_region,
    "renewed" AS own0,
    "visits" AS own1,
    "spend" AS own2,
    "region" AS own3
  FROM customers
),
-- The formula's expressions. Outside a function's domain they are NULL.
variables AS (
  SELECT
    *,
    CAST(c2_visits AS DOUBLE) AS v1_visits,
    CASE
      WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
      THEN NULL
      ELSE LN(CASE WHEN c3_spend > 0 THEN c3_spend END)
    END AS v2_log_spend,
    CAST(c1_renewed AS BIGINT) AS class_label
  FROM source_rows
),
-- Levels and classes as numbers from 0.
coded AS (
  SELECT
    variables.*,
    code1_region_levels.code AS code1_region,
    CAST(class_label AS DOUBLE) AS outcome,
    code1_region_levels_1,
    code1_region_levels_2
  FROM variables
  LEFT JOIN (VALUES
    ('east', 0, 0e0, 6.969011528849691e-05),
    ('north', 1, -0.021379884703403497e0, 6.982483861720334e-05),
    ('south', 2, 0.14905844349517552e0, 7.123860309621407e-05),
    ('west', 3, 0.10427882531322165e0, 1.7451434871963732e-05)) AS code1_region_levels(level, code, code1_region_levels_1, code1_region_levels_2)
    ON c4_region = code1_region_levels.level
),
-- The linear predictor at the pilot estimate.
predictors AS (
  SELECT
    *,
    -5.299407164568092e0 + 0.6547792207040036e0 * v1_visits + 0.42905009647860987e0 * v2_log_spend + code1_region_levels_1 AS eta
  FROM coded
),
-- Whether the row can be used. A negative row_key says what is wrong with it.
checked AS (
  SELECT
    *,
    CASE
      WHEN IS_FINITE(eta) AND NOT (
        code1_region IS NULL
      ) AND class_label BETWEEN 0 AND 1
      THEN row_id
      ELSE CASE
        WHEN c1_renewed IS NULL
        THEN -1
        WHEN c2_visits IS NULL
        THEN -2
        WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
        THEN -3
        WHEN c4_region IS NULL
        THEN -4
        WHEN v2_log_spend IS NULL OR NOT IS_FINITE(v2_log_spend)
        THEN -6
        WHEN c4_region IS NULL
        THEN -7
        WHEN class_label IS NULL
        THEN -8
        WHEN code1_region IS NULL
        THEN -9
        WHEN NOT (
          class_label BETWEEN 0 AND 1
        )
        THEN -10
        ELSE -11
      END
    END AS row_key
  FROM predictors
),
-- 1 for a row without the event, and -1 for one with it.
against AS (
  SELECT
    *,
    1e0 - outcome * 2e0 AS against
  FROM checked
),
-- The fitted probability of the class that the row does not have.
share AS (
  SELECT
    *,
    1e0 / (
      1e0 + EXP(-(
        against * eta
      ))
    ) AS share
  FROM against
),
-- The derivative of the loss with respect to the linear predictor.
residuals AS (
  SELECT
    *,
    against * share AS residual
  FROM share
),
usable_rows AS (
  SELECT
    *
  FROM residuals
  WHERE
    row_key >= 0
),
-- How far out the row's numbers lie. The largest among the unselected rows is returned.
distances AS (
  SELECT
    *,
    2.0028719811910295e-06 * (
      (
        v1_visits - 5.977150216846419e0
      ) * (
        v1_visits - 5.977150216846419e0
      )
    ) + 8.7477214511943e-06 * (
      (
        v2_log_spend - 3.0165205072103194e0
      ) * (
        v2_log_spend - 3.0165205072103194e0
      )
    ) AS distance
  FROM usable_rows
),
-- How much the row is worth sampling.
scored AS (
  SELECT
    *,
    (
      5.512013726806352e0 * (
        share * (
          1e0 - share
        )
      ) + 1.381092108142114e0 * ABS(residual)
    ) * (
      (
        9.999000099989983e-06 + code1_region_levels_2
      ) + distance
    ) + 2458.136418871719e0 * distance * distance AS score
  FROM distances
)
SELECT
  row_id,
  own0 AS "renewed",
  own1 AS "visits",
  own2 AS "spend",
  own3 AS "region",
  score AS score,
  LEAST(243.92038320172992e0 * score + 0.0008e0, 1e0) AS probability
FROM scored;

-- Scan: selection and totals in one pass. A result row with row_key >= 0 is a selected row. One with a
-- negative key holds the totals of a cell or region, or counts the rows that have one problem.
WITH
-- The formula's columns under plain names, and an identity for each row.
source_rows AS (
  SELECT
    RANDOM(9223372036854775807) AS row_id,
    "renewed" AS c1_renewed,
    "visits" AS c2_visits,
    CAST("spend" AS DOUBLE) AS c3_spend,
    CAST("region" AS VARCHAR) AS c4_region
  FROM customers
),
-- The formula's expressions. Outside a function's domain they are NULL.
variables AS (
  SELECT
    *,
    CAST(c2_visits AS DOUBLE) AS v1_visits,
    CASE
      WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
      THEN NULL
      ELSE LN(CASE WHEN c3_spend > 0 THEN c3_spend END)
    END AS v2_log_spend,
    CAST(c1_renewed AS BIGINT) AS class_label
  FROM source_rows
),
-- Levels and classes as numbers from 0.
coded AS (
  SELECT
    variables.*,
    code1_region_levels.code AS code1_region,
    CAST(class_label AS DOUBLE) AS outcome,
    code1_region_levels_1,
    code1_region_levels_2
  FROM variables
  LEFT JOIN (VALUES
    ('east', 0, 0e0, 6.969011528849691e-05),
    ('north', 1, -0.021379884703403497e0, 6.982483861720334e-05),
    ('south', 2, 0.14905844349517552e0, 7.123860309621407e-05),
    ('west', 3, 0.10427882531322165e0, 1.7451434871963732e-05)) AS code1_region_levels(level, code, code1_region_levels_1, code1_region_levels_2)
    ON c4_region = code1_region_levels.level
),
-- The linear predictor at the pilot estimate.
predictors AS (
  SELECT
    *,
    -5.299407164568092e0 + 0.6547792207040036e0 * v1_visits + 0.42905009647860987e0 * v2_log_spend + code1_region_levels_1 AS eta
  FROM coded
),
-- Whether the row can be used. A negative row_key says what is wrong with it.
checked AS (
  SELECT
    *,
    CASE
      WHEN IS_FINITE(eta) AND NOT (
        code1_region IS NULL
      ) AND class_label BETWEEN 0 AND 1
      THEN row_id
      ELSE CASE
        WHEN c1_renewed IS NULL
        THEN -1
        WHEN c2_visits IS NULL
        THEN -2
        WHEN c3_spend IS NULL OR IS_NAN(c3_spend)
        THEN -3
        WHEN c4_region IS NULL
        THEN -4
        WHEN v2_log_spend IS NULL OR NOT IS_FINITE(v2_log_spend)
        THEN -6
        WHEN c4_region IS NULL
        THEN -7
        WHEN class_label IS NULL
        THEN -8
        WHEN code1_region IS NULL
        THEN -9
        WHEN NOT (
          class_label BETWEEN 0 AND 1
        )
        THEN -10
        ELSE -11
      END
    END AS row_key
  FROM predictors
),
-- 1 for a row without the event, and -1 for one with it.
against AS (
  SELECT
    *,
    1e0 - outcome * 2e0 AS against
  FROM checked
),
-- The fitted probability of the class that the row does not have.
share AS (
  SELECT
    *,
    1e0 / (
      1e0 + EXP(-(
        against * eta
      ))
    ) AS share
  FROM against
),
-- The derivative of the loss with respect to the linear predictor.
residuals AS (
  SELECT
    *,
    against * share AS residual
  FROM share
),
-- How far out the row's numbers lie. The largest among the unselected rows is returned.
distances AS (
  SELECT
    *,
    2.0028719811910295e-06 * (
      (
        v1_visits - 5.977150216846419e0
      ) * (
        v1_visits - 5.977150216846419e0
      )
    ) + 8.7477214511943e-06 * (
      (
        v2_log_spend - 3.0165205072103194e0
      ) * (
        v2_log_spend - 3.0165205072103194e0
      )
    ) AS distance
  FROM residuals
),
-- How much the row is worth sampling.
scored AS (
  SELECT
    *,
    (
      5.512013726806352e0 * (
        share * (
          1e0 - share
        )
      ) + 1.381092108142114e0 * ABS(residual)
    ) * (
      (
        9.999000099989983e-06 + code1_region_levels_2
      ) + distance
    ) + 2458.136418871719e0 * distance * distance AS score
  FROM distances
),
-- The row's chance of selection.
rates AS (
  SELECT
    *,
    243.92038320172992e0 * score + 0.0008e0 AS row_rate,
    CAST(FROM_BIG_ENDIAN_64(
      XXHASH64(CONCAT(TO_BIG_ENDIAN_64(2360361167316764102), TO_BIG_ENDIAN_64(row_id)))
    ) AS DOUBLE) * 5.421010862427522e-20 + 0.5e0 AS row_draw
  FROM scored
),
-- The Bernoulli trial, against a hash of the row's identity and the seed.
trials AS (
  SELECT
    *,
    row_draw < row_rate AS picked
  FROM rates
),
-- Selected rows and unusable ones stay out of the totals.
sample_and_totals_split AS (
  SELECT
    *,
    picked OR row_key < 0 AS sample_and_totals_apart
  FROM trials
),
gradient_multipliers AS (
  SELECT
    *,
    CASE WHEN sample_and_totals_apart THEN 1e0 ELSE residual END AS multiplier_1
  FROM sample_and_totals_split
),
multipliers AS (
  SELECT
    *,
    CASE WHEN sample_and_totals_apart THEN 0e0 ELSE share * (
      1e0 - share
    ) END AS times_curved_column_x0
  FROM gradient_multipliers
),
-- A selected row is a group of its own. Any other joins the totals.
sample_and_totals_groups AS (
  SELECT
    *,
    CASE WHEN sample_and_totals_apart THEN row_key ELSE -13 - code1_region END AS sample_and_totals_key
  FROM multipliers
),
-- The sample, and the totals of gradients and curvature, or the centroids' sums.
sample_and_totals AS (
  SELECT
    sample_and_totals_key AS row_key,
    COUNT(*) AS row_count,
    SUM(outcome) AS outcome,
    MAX(code1_region) AS code1_region,
    MAX(CASE WHEN picked THEN c3_spend END) AS raw3_spend,
    MAX(distance) AS distance,
    SUM(row_rate) AS rate,
    SUM(multiplier_1) AS x0_one,
    SUM(multiplier_1 * v1_visits) AS x1_visits,
    SUM(multiplier_1 * v2_log_spend) AS x2_log_spend,
    SUM(times_curved_column_x0) AS curvature_0
  FROM sample_and_totals_groups
  GROUP BY
    sample_and_totals_key
)
SELECT
  77744632697484 AS plan_id,
  CASE WHEN row_key IS NULL THEN COUNT(*) ELSE 0 END AS result_rows,
  COALESCE(row_key, -1099511627776) AS row_key,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(row_count) END AS row_count,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(outcome) END AS outcome,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(code1_region) END AS code1_region,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(raw3_spend) END AS raw3_spend,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(distance) END AS distance,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(rate) END AS rate,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(x0_one) END AS x0_one,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(x1_visits) END AS x1_visits,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(x2_log_spend) END AS x2_log_spend,
  CASE WHEN NOT (
    row_key IS NULL
  ) THEN MAX(curvature_0) END AS curvature_0
FROM sample_and_totals
GROUP BY
  GROUPING SETS (
    (row_key),
    ()
  )
LIMIT 26017;
