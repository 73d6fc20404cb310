-- DuckDB's arithmetic, in PostgreSQL, which raises errors where DuckDB gives infinity, NaN or NULL.
-- No rows. The functions are temporary, and end with the run's transaction.
CREATE FUNCTION pg_temp.number(boolean) RETURNS float8 IMMUTABLE RETURN $$1::integer::float8;
CREATE FUNCTION pg_temp.number(float8) RETURNS float8 IMMUTABLE RETURN $$1;
CREATE FUNCTION pg_temp.number(text) RETURNS float8 IMMUTABLE RETURN $$1::float8;
CREATE FUNCTION pg_temp.truth(boolean) RETURNS boolean IMMUTABLE RETURN $$1;
CREATE FUNCTION pg_temp.truth(float8) RETURNS boolean IMMUTABLE RETURN $$1 <> 0;
CREATE FUNCTION pg_temp.truth(text) RETURNS boolean IMMUTABLE RETURN $$1::boolean;

CREATE FUNCTION pg_temp.divided(a float8, b float8) RETURNS float8 IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN RETURN CASE WHEN b = 0 THEN a * ''inf''::float8 ELSE a / b END; END';

CREATE FUNCTION pg_temp.remainder(a float8, b float8) RETURNS float8 IMMUTABLE
RETURN CASE WHEN b = 0 THEN a * 'nan'::float8 ELSE a - b * trunc(a / b) END;

CREATE FUNCTION pg_temp.exponential(x float8) RETURNS float8 IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN RETURN CASE WHEN x < -708 THEN 0 WHEN x > 709 THEN x * ''inf''::float8 ELSE exp(x) END; END';

CREATE FUNCTION pg_temp.raised(x float8, y float8) RETURNS float8 IMMUTABLE
RETURN CASE
  WHEN x < 0 AND y <> trunc(y) THEN 'nan'
  WHEN x = 0 AND y < 0 THEN 'inf'
  ELSE power(x, y)
END;

-- The first argument's type is the second's to be, and is all that it gives.
CREATE FUNCTION pg_temp.attempt(INOUT result anyelement, value text) IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN result := value; EXCEPTION WHEN data_exception THEN result := NULL; END';

CREATE FUNCTION pg_temp.fail(message text) RETURNS text VOLATILE LANGUAGE plpgsql
AS 'BEGIN RAISE EXCEPTION ''%'', message; END';

-- A strict step skips missing values.
CREATE FUNCTION pg_temp.newer(anyelement, anyelement) RETURNS anyelement IMMUTABLE STRICT
LANGUAGE sql AS 'SELECT $$2';
CREATE AGGREGATE pg_temp.last_known(anyelement) (SFUNC = pg_temp.newer, STYPE = anyelement);

SET LOCAL idle_in_transaction_session_timeout = 0;
SET LOCAL standard_conforming_strings = on;
-- A real is read through its shortest spelling, and a date through its ISO one.
SET LOCAL extra_float_digits = 1;
SET LOCAL datestyle = 'ISO, YMD';
SET LOCAL client_encoding = 'UTF8';
SET LOCAL cursor_tuple_fraction = 1;
-- Compiling a simulation takes longer than running it.
SET LOCAL jit = off;
-- The planner cannot count the rows of a generated series, and a loop over a cohort never ends.
SET LOCAL enable_nestloop = off
