"""What a run leaves in a Spark session."""

import pytest
import servers
from small_studies import cohort, study

import sqlgcomp
from sqlgcomp.analysis import single
from sqlgcomp.engine.connecting import connected

pytestmark = pytest.mark.spark
SHORT = study(interventions={}, outcome={"model": "1"}, estimator={"horizon": 1})


def test_a_run_leaves_no_view_no_checkpoint_and_no_setting(spark_url):
    def state():
        kept = session.sparkContext._jsc.getPersistentRDDs().size()
        return backend.list_tables(), kept, session.conf.get("spark.sql.analyzer.maxIterations")

    with connected(spark_url) as backend:
        session, table = backend._session, servers.table(backend, "few", cohort(40))
        before = state()
        assert sqlgcomp.run(SHORT, table, quiet=True).run["engine"] == "spark"
        assert state() == before


def test_a_session_that_stops_is_told(spark_url, monkeypatch):
    with connected(spark_url) as backend:
        table, build = servers.table(backend, "few", cohort(40)), single.build_cohort

        def then_stop(*arguments):
            built = build(*arguments)
            backend._session.stop()
            return built

        monkeypatch.setattr(single, "build_cohort", then_stop)
        with pytest.raises(sqlgcomp.StudyError, match="connection to Spark was lost"):
            sqlgcomp.run(SHORT, table, quiet=True)
