"""What a run may do to a PostgreSQL server, and what it may say of one."""

import traceback

import ibis
import pytest
import servers
from small_studies import assert_same_estimates, cohort, study

import sqlgcomp
from sqlgcomp.engine.postgres import Postgres

pytestmark = [
    pytest.mark.postgres,
    pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning"),
]
NAMED = study(data={"source": "public.followed"})


@pytest.fixture
def owner(postgres_url):
    backend = ibis.connect(postgres_url)
    servers.table(backend, "followed", cohort(100))
    yield backend
    backend.disconnect()


def leftovers(backend):
    query = """SELECT relname FROM pg_class WHERE relname LIKE 'sqlgcomp%'
        UNION ALL SELECT proname FROM pg_proc
        WHERE pronamespace::regnamespace::text LIKE 'pg_temp%'"""
    return backend.con.execute(query).fetchall()


def after_the_first_table(monkeypatch, action):
    create = Postgres._create

    def once(self, name, query):
        create(self, name, query)
        monkeypatch.setattr(Postgres, "_create", create)
        action(self)

    monkeypatch.setattr(Postgres, "_create", once)


def test_a_user_who_may_only_read_can_run_and_the_password_is_not_saved(
    owner, postgres_url, tmp_path, capsys
):
    owner.con.execute(f"CREATE USER reader PASSWORD '{servers.PASSWORD}'")
    url = postgres_url.replace("analyst", "reader")
    with pytest.raises(sqlgcomp.SqlgcompError):
        sqlgcomp.run(NAMED, engine=url)
    owner.con.execute("GRANT SELECT ON followed TO reader")
    sqlgcomp.run(NAMED, engine=url).save(tmp_path)
    said = "".join([*capsys.readouterr(), *(file.read_text() for file in tmp_path.iterdir())])
    assert "followed" in said
    assert servers.PASSWORD not in said


def test_the_connection_is_left_as_it_was(owner):
    owner.con.execute("CREATE TEMPORARY TABLE entered AS SELECT 1 AS mine")
    adults = owner.table("followed").filter(ibis._.id >= 10)
    assert sqlgcomp.run(study(), adults, quiet=True).run["cohort"]["people"] == 90
    assert not leftovers(owner)
    assert owner.con.execute("SELECT mine, current_setting('jit') FROM entered").fetchall() == [
        (1, "on")
    ]


def test_a_run_sees_one_state_of_the_data(owner, postgres_url, monkeypatch):
    before = sqlgcomp.run(NAMED, engine=postgres_url, quiet=True)
    after_the_first_table(monkeypatch, lambda _: owner.con.execute("DELETE FROM followed"))
    during = sqlgcomp.run(NAMED, engine=postgres_url, quiet=True)
    assert not owner.table("followed").count().execute()
    assert_same_estimates(during, before)
    assert during.run["input_fingerprint"] == before.run["input_fingerprint"]


def test_a_dropped_connection_is_told_and_leaves_nothing(owner, postgres_url, monkeypatch):
    def drop(database):
        process = database.backend.con.info.backend_pid
        owner.con.execute("SELECT pg_terminate_backend(%s, 10000)", [process])

    after_the_first_table(monkeypatch, drop)
    with pytest.raises(sqlgcomp.StudyError, match="connection to PostgreSQL was lost in the step"):
        sqlgcomp.run(NAMED, engine=postgres_url, quiet=True)
    assert not leftovers(owner)


@pytest.mark.parametrize("secret", ["s3cret", "s3cret/x", "s3cret#x", "s3cret%2Fx"])
def test_a_failure_to_connect_does_not_quote_the_password(postgres_url, secret):
    for url in (
        postgres_url.replace(servers.PASSWORD, secret),
        f"postgres://analyst@127.0.0.1:{servers.free_port()}/x?password={secret}",
        postgres_url.replace(servers.PASSWORD, secret).replace("postgres:", "nonesuch:"),
    ):
        with pytest.raises(sqlgcomp.StudyError, match="Cannot connect") as caught:
            sqlgcomp.run(NAMED, engine=url)
        assert caught.value.__context__ is None
        assert "s3cret" not in "".join(traceback.format_exception(caught.value))


def test_an_expression_that_joins_a_table_from_memory_can_be_used_again(owner):
    joined = owner.table("followed").join(ibis.memtable({"V": [1]}), "V")
    rows = sqlgcomp.run(study(), joined, quiet=True).run["cohort"]["person_periods"]
    assert rows == joined.count().execute() == cohort(100)["V"].sum()


def test_the_servers_own_types_are_read_as_plain_ones(owner, postgres_url):
    owner.con.execute("""CREATE VIEW typed AS SELECT md5(id::text)::uuid AS id, t, "A", "Y",
        "L"::money AS "L", 0.7::real AS dose, 'infinity'::date AS until FROM followed""")
    analysis = study(data={"where": "dose >= 0.7 AND until - DATE '2020-01-01' > 0"})
    expected = sqlgcomp.run(study(), cohort(100), quiet=True)
    assert_same_estimates(sqlgcomp.run(analysis, owner.table("typed"), quiet=True), expected)
    elsewhere = owner.table("typed").mutate(L=owner.table("typed").L.cast("decimal"))
    copied = sqlgcomp.run(study(), elsewhere, engine=postgres_url, quiet=True)
    assert_same_estimates(copied, expected)
    owner.con.execute("DROP VIEW typed")


def test_only_a_bare_name_is_a_table_and_it_may_not_be_a_file_too(owner, postgres_url, tmp_path):
    def run(source):
        keys = f'data = {{ source = "{source}", id = "id", time = "t" }}\nestimator.method = "ice"'
        (tmp_path / "study.toml").write_text(keys + '\noutcome = { column = "Y", model = "L" }')
        return sqlgcomp.run(tmp_path / "study.toml", engine=postgres_url, quiet=True).run

    assert run("followed")["study"]["data"]["source"] == "followed"
    with pytest.raises(sqlgcomp.DataError, match="No data file matches"):
        run("extracts/followed")
    with pytest.raises(sqlgcomp.DataError, match="cross-database"):
        run("other.public.followed")
    cohort(50).to_csv(tmp_path / "followed", index=False)
    with pytest.raises(sqlgcomp.StudyError, match="both a table"):
        run("followed")
    assert run("./followed")["cohort"]["people"] == 50
