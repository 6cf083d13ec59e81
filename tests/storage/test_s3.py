"""What AWS answers and a local S3 server does not: policies, reasons, outages and keys that change."""

import json
import threading
from collections import ChainMap

import click
import pytest
from botocore.exceptions import NoCredentialsError
from botocore.utils import ContainerMetadataFetcher
from distributed import Client
from fsspec.asyn import sync

from dfa_dask import ClusterError, DynamicFactorAnalysis, InputError, load_model, read_events
from dfa_dask.cli import cli
from dfa_dask.cli.options import reading_from
from dfa_dask.errors import with_flags
from dfa_dask.ingest.sources.listing import list_blobs
from dfa_dask.runtime import access, failures, files
from dfa_dask.simulate import RetailDesign, write_simulation
from dfa_dask.store import switching
from tests.servers import Cluster
from tests.storage.aws import DENIED, bulk_failure, empty_pages, error, keys_of_a_role

QUICK = DynamicFactorAnalysis(rank=1, method="static", min_events=1)
BUSY = error(503, "ServiceUnavailable", "Try later")


@pytest.fixture
def log(aws, prefix, frame):
    files.write_bytes(url := f"s3://logs/{prefix}/log/a.csv", frame.to_csv(index=False).encode())
    return url


@pytest.fixture(scope="module")
def model(frame):
    return QUICK.fit(frame, client="serial")


def rows(source, **options):
    return len(read_events(source, **options).to_pandas())


def refuse_deletes(request, only=""):
    if keys := [key for key in request.bulk_deleted if key.endswith(only)]:
        return bulk_failure(keys, "AccessDenied")
    return DENIED if request.method == "DELETE" and request.key.endswith(only) else None


def test_denied_deletes_are_found_before_any_work(aws, prefix, frame, model):
    model.save(out := f"s3://logs/{prefix}/m", report=False)
    aws.rule, aws.seen = refuse_deletes, []
    with pytest.raises(InputError, match="s3:DeleteObject"):
        QUICK.fit(frame, client="serial", out=out, overwrite=True)
    assert not [request for request in aws.seen if request.method == "PUT"]
    with pytest.raises(InputError, match="s3:DeleteObject"):
        QUICK.fit(frame[:200], client="serial", out=out, overwrite=True, reuse=True)
    put = {request.key for request in aws.seen if request.method == "PUT"}
    assert put == {f"{prefix}/m/_claim-1", f"{prefix}/m/_scratch/dfa-dask"}


def test_a_role_that_cannot_delete_writes_anew_and_reuses_with_one_warning(aws, prefix, frame, model):
    aws.rule, root, options = refuse_deletes, f"s3://logs/{prefix}", {"client": "serial", "report": False}
    jobs = [
        ("m/_scratch", lambda: QUICK.fit(frame, out=f"{root}/m", **options)),
        ("m/_scratch", lambda: QUICK.fit(frame, out=f"{root}/m", reuse=True, **options)),
        ("saved/_scratch", lambda: model.save(f"{root}/saved", report=False)),
        ("e.json.scratch", lambda: QUICK.evaluate(frame, holdout="2d", client="serial", out=f"{root}/e.json")),
        ("s/truth/started", lambda: write_simulation(RetailDesign(customers=20, products=10, rank=1), f"{root}/s")),
    ]
    for left, job in jobs:
        with pytest.warns(UserWarning, match=f"{root}/{left} cannot be removed.*s3:DeleteObject") as caught:
            job()
        assert sum("removed" in str(warning.message) for warning in caught) == 1
    assert load_model(f"{root}/m").info["n_events"] == 300
    assert files.exists(f"{root}/e.json")


def test_a_report_that_cannot_be_deleted_never_stands_beside_a_new_model(aws, prefix, frame, model):
    model.save(out := f"s3://logs/{prefix}/m", report=False)
    files.write_bytes(f"{out}/report.html", b"old")
    aws.rule = lambda request: refuse_deletes(request, "report.html")
    with pytest.raises(InputError, match=r"report\.html was refused.*s3:DeleteObject"):
        QUICK.fit(frame[:200], client="serial", out=out, overwrite=True, report=False)
    assert load_model(out).info["n_events"] == 300


def test_a_crash_at_the_switch_leaves_no_old_report_for_a_rerun_to_keep(tmp_path, frame, model, monkeypatch):
    model.save(tmp_path, report=False)
    (tmp_path / "report.html").write_text("old")

    def switch_and_die(*args, switch=switching.write_manifest):
        switch(*args)
        raise KeyboardInterrupt

    monkeypatch.setattr(switching, "write_manifest", switch_and_die)
    with pytest.raises(KeyboardInterrupt):
        QUICK.fit(frame[:200], client="serial", out=tmp_path, overwrite=True)
    monkeypatch.undo()
    assert QUICK.fit(frame[:200], client="serial", out=tmp_path, reuse=True).info["n_events"] == 200
    assert "<html" in (tmp_path / "report.html").read_text()
    assert "data_folder" not in load_model(tmp_path).info


def test_a_deletion_is_repeated_if_it_fails_and_refused_if_it_does_nothing(aws, log):
    aws.rule = lambda request: bulk_failure([], "") if request.bulk_deleted else None
    with pytest.raises(InputError, match=r"a\.csv is still there"):
        files.remove(log)
    codes = ["InternalError", "SlowDown"]
    aws.rule = lambda request: request.bulk_deleted and codes and bulk_failure(request.bulk_deleted, codes.pop())
    files.remove(log)
    assert not codes
    assert not files.exists(log)


@pytest.mark.parametrize("place", ["s3", "disk"])
@pytest.mark.parametrize("change", ["replaced", "grown", "shrunk"])
@pytest.mark.parametrize("through", ["/a.csv", "", "/*.csv"])
def test_a_file_that_changes_after_it_was_listed_is_refused(aws, prefix, tmp_path, frame, place, change, through):
    folder, text = f"s3://logs/{prefix}" if place == "s3" else str(tmp_path), frame.to_csv(index=False).encode()
    files.write_bytes(f"{folder}/a.csv", text)
    events = read_events(folder + through)
    new = {"replaced": text.replace(b"c1", b"c2"), "grown": text * 2, "shrunk": b""}[change]
    files.write_bytes(f"{folder}/a.csv", new)
    with pytest.raises(InputError, match="changed while it was being read"):
        events.to_pandas()


def test_a_local_file_that_grows_while_it_is_open_is_refused(tmp_path, frame):
    frame.to_csv(path := tmp_path / "a.csv")
    with pytest.raises(InputError, match="changed"), list_blobs([path])[0].open():
        frame.to_csv(path, mode="a")


def test_a_policy_for_one_prefix_is_enough(aws, prefix, frame):
    root = f"s3://logs/{prefix}"
    files.write_bytes(f"{root}/log/day=1/a.parquet", frame.to_parquet())
    aws.allow_only(prefix)
    for source in (root, f"{root}/", f"{root}/log", f"{root}/*/*/*.parquet", f"{root}/**", f"{root}/lo*"):
        assert rows(source) == 300
    for absent in (f"{root}/absent", f"{root}/absent.csv", f"{root}/*.csv"):
        with pytest.raises(InputError, match="No such file"):
            read_events(absent)
    with pytest.raises(InputError, match=r"AccessDenied.*s3:ListBucket"):
        read_events("s3://logs/other")

    events = read_events(frame)
    aws.allow_only(f"{prefix}/m")
    for _ in range(2):
        QUICK.fit(events, client="serial", out=f"{root}/m", overwrite=True, report=False)
    assert load_model(f"{root}/m").info["n_events"] == 300
    assert not [name for name in files.list_files(f"{root}/m") if name.startswith("_")]


def test_one_object_can_be_read_without_the_right_to_list(aws, prefix, frame):
    files.write_bytes(url := f"s3://logs/{prefix}/a.parquet", frame.to_parquet())
    aws.rule = lambda request: DENIED if request.lists else None
    assert rows(url) == 300


def test_a_glob_never_leaves_out_a_folder_that_it_failed_to_list(aws, prefix, frame):
    for shop, part in frame.groupby("shop"):
        files.write_bytes(f"s3://logs/{prefix}/{shop}/a.csv", part.to_csv().encode())
    answers = [BUSY]
    aws.rule = lambda request: request.query.get("prefix", "").endswith("north/") and answers and answers.pop()
    assert rows(f"s3://logs/{prefix}/*/a.csv") == 300
    assert not answers


@pytest.mark.parametrize("narrow", [False, True])
def test_an_empty_page_does_not_end_a_listing(aws, log, prefix, narrow):
    if narrow:
        aws.allow_only(prefix)
    aws.rule = lambda request, policy=aws.rule: policy(request) or empty_pages(request)
    root = f"s3://logs/{prefix}"
    assert rows(root) == rows(f"{root}/*/*.csv") == 300
    assert (files.is_folder(root), files.exists(root), files.top_names(root)) == (True, True, ["log"])
    assert not files.exists(f"{root}/absent")
    files.remove(f"{root}/log")
    assert not files.exists(log)


def has_checksum(request):
    return any("checksum" in name for name in request.headers)


@pytest.mark.parametrize("refusal", [error(403, "SignatureDoesNotMatch"), error(400, "MissingContentMD5")])
def test_a_store_that_refuses_checksums(aws, prefix, frame, model, refusal):
    aws.rule = lambda request: refusal if has_checksum(request) else None
    model.save(out := f"s3://logs/{prefix}/m", report=False)
    QUICK.fit(frame[:200], client="serial", out=out, overwrite=True, report=False)
    assert load_model(out).info["n_events"] == 200
    assert not [name for name in files.list_files(out) if name.startswith("_")]


@pytest.mark.parametrize("home", ["environment", "file", "options"])
def test_checksums_are_sent_if_the_user_asks(aws, prefix, monkeypatch, tmp_path, home):
    url = f"s3://logs/{prefix}/a"
    if home == "environment":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    elif home == "file":
        (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation = when_supported")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    else:
        access.grant({"config_kwargs": {"request_checksum_calculation": "when_supported"}}, url)
    files.write_bytes(url, b"a")
    assert [has_checksum(request) for request in aws.seen if request.method == "PUT"] == [True]


def test_aws_itself_keeps_its_checksums(aws, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    fs, _ = files.locate("s3://logs")
    fs.connect()  # makes a client, and sends nothing
    assert sync(fs.loop, fs.get_s3).meta.config.request_checksum_calculation == "when_supported"


KMS = "User: arn:aws:sts::1:assumed-role/fit is not authorized to perform: kms:Decrypt on resource: arn:aws:kms:key/1"


@pytest.mark.parametrize(
    ("answer", "all_requests", "kind", "message"),
    [
        (error(403, "InvalidObjectState", "Not valid for the storage class"), False, InputError, "archived. Restore"),
        (error(403, "AccessDenied", KMS), False, InputError, "assumed-role/fit.*Its KMS key"),
        (error(400, "KMS.DisabledException", "key/1 is disabled."), False, InputError, "is disabled.*Its KMS key"),
        (DENIED, False, InputError, "AccessDenied.*s3:GetObject"),
        (error(400, "ExpiredToken", "The provided token has expired."), True, ClusterError, "have expired. Renew"),
        (error(403, "InvalidAccessKeyId", "No such key id"), True, InputError, "credentials are wrong"),
        (error(403, "RequestTimeTooSkewed", "Too large"), True, InputError, "clock"),
        (error(400, "SomethingNew", "Its own words"), True, InputError, "SomethingNew: Its own words"),
        (BUSY, False, ClusterError, "does not answer .ServiceUnavailable: Try later"),
    ],
)
def test_s3s_reason_is_given_with_a_cure(aws, log, clock, answer, all_requests, kind, message):
    aws.rule = lambda request: answer if all_requests or request.gets else None
    with pytest.raises(kind, match=message):
        rows(log)
    assert (clock.now > 0) == (answer is BUSY)


def test_an_archived_model_is_not_called_damaged(aws, prefix, model):
    model.save(out := f"s3://logs/{prefix}/m", report=False)
    aws.rule = lambda request: error(403, "InvalidObjectState") if request.gets else None
    with pytest.raises(InputError, match="archived"):
        load_model(out)


@pytest.mark.parametrize(
    ("status", "seconds", "outcome"), [(503, 4, None), (503, 999, ClusterError), (403, 999, InputError)]
)
def test_an_outage_of_the_credentials_endpoint(aws, log, clock, no_keys, monkeypatch, status, seconds, outcome):
    no_keys()
    monkeypatch.setattr(ContainerMetadataFetcher, "SLEEP_TIME", 0)
    monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{aws.endpoint}/role/keys-{status}-{seconds}")

    def rule(request):
        if request.key.startswith("keys"):
            return (status, "no") if clock.now < seconds else keys_of_a_role("role")

    aws.rule = rule
    if outcome is None:
        assert rows(log) == 300
    else:
        with pytest.raises(outcome, match=f"credentials.*{status}"):
            rows(log)


def test_in_a_pod_no_credentials_may_be_an_outage_of_the_nodes_role(monkeypatch):
    with monkeypatch.context() as patch:  # of the module's view alone, so that nothing asks a metadata service
        patch.setattr(failures, "os", type("Pod", (), {"environ": {"KUBERNETES_SERVICE_HOST": "api"}}))
        assert failures.is_transient(NoCredentialsError())
    assert not failures.is_transient(NoCredentialsError())


@pytest.mark.parametrize("home", ["environment", "file", "endpoint"])
def test_renewed_keys_are_used(aws, log, no_keys, monkeypatch, tmp_path, home):
    no_keys()
    valid = []

    def renew(name):
        valid[:] = [name]
        if home == "environment":
            monkeypatch.setenv("AWS_ACCESS_KEY_ID", name)
            monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s")
        elif home == "file":
            (tmp_path / "keys").write_text(f"[default]\naws_access_key_id={name}\naws_secret_access_key=s")
            monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
        else:
            monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{aws.endpoint}/role/keys")

    def rule(request):
        if request.key == "keys":
            return keys_of_a_role(valid[0])
        return None if request.signer in valid else error(400, "ExpiredToken")

    aws.rule = rule
    renew("first")
    events = read_events(log)
    renew("second")
    assert len(events.to_pandas()) == 300


def test_the_retry_clock_starts_at_the_first_failure(clock):
    attempts = []

    def slow():
        clock.sleep(500)
        attempts.append(clock.now)
        if len(attempts) == 1:
            raise ConnectionError
        return "done"

    assert files.retry(slow, "s3://logs/a") == "done"


def test_only_the_ranges_that_failed_are_read_again(aws, log, frame):
    answers = [BUSY] * 3
    aws.rule = lambda request: request.headers.get("range") == "bytes=7-7" and answers and answers.pop()
    aws.seen.clear()
    ranges = files.read_ranges([log] * 30, [(at, at + 1) for at in range(30)])
    assert b"".join(ranges) == frame.to_csv(index=False).encode()[:30]
    assert len(aws.seen) == 33


def test_a_public_bucket(aws, log, no_keys):
    no_keys()
    aws.rule = lambda request: DENIED if request.signer else None
    with pytest.raises(InputError, match=r"pass storage_options={'anon': True} to read_events") as refusal:
        read_events(log)
    assert with_flags(refusal.value).endswith("pass --storage-option anon=true.")
    for source in (log, log.replace("a.csv", "*.csv"), log.replace("s3:", "s3a:")):
        assert rows(source, storage_options={"anon": True}) == 300
    with pytest.raises(InputError, match="needs credentials"):
        read_events(log, storage_options={})


def test_the_command_reads_a_requester_pays_bucket_and_writes_to_another_place(aws, log, prefix, capsys):
    def rule(request):
        of_log = request.query.get("prefix", request.key).startswith(f"{prefix}/log")
        return DENIED if of_log and "x-amz-request-payer" not in request.headers else None

    def reading(*flags):
        return reading_from(cli.get_command(None, "fit").make_context("fit", [log, "--out", "m", *flags]).params)

    aws.rule = rule
    with pytest.raises(InputError, match="requester_pays"):
        read_events(log, **reading())
    events = read_events(log, **reading("--storage-option", "requester_pays=true"))
    QUICK.fit(events, client="serial", out=f"s3://logs/{prefix}/m", report=False)
    assert not [request for request in aws.seen if request.method == "PUT" and "x-amz-request-payer" in request.headers]
    with pytest.raises(click.BadParameter, match="NAME=VALUE"):
        reading("--storage-option", "anon")


def test_every_request_says_who_pays_also_where_s3fs_does_not_add_it(aws, log, prefix, monkeypatch):
    def as_before_2026_9(fs, method, *defaults, **request):
        return fs._filter_kwargs(method, dict(ChainMap(request, *reversed(defaults))))

    monkeypatch.setattr("s3fs.S3FileSystem._get_s3_method_kwargs", as_before_2026_9)
    aws.rule = lambda request: None if "x-amz-request-payer" in request.headers else DENIED
    root = f"s3://logs/{prefix}"
    assert rows(root, storage_options={"requester_pays": True}) == 300
    files.write_bytes(f"{root}/b", b"b")
    assert files.is_folder(root)
    files.remove(root)
    assert not files.list_files(root)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anno": True}, "no storage option 'anno'"),
        ("anon", "a dict"),
        ({"endpoint_url": "no scheme"}, "Invalid endpoint"),
        ({"session": threading.Lock()}, "sent to workers"),
    ],
)
def test_bad_storage_options(aws, options, message):
    with pytest.raises(InputError, match=message):
        read_events("s3://logs/a.csv", storage_options=options)


def test_storage_options_reach_a_worker_without_keys_and_are_shown_nowhere(
    aws, log, prefix, no_keys, tmp_path, caplog, capfd
):
    no_keys()
    options, out = {"key": "hidden-key-id", "secret": "hidden-secret"}, f"s3://logs/{prefix}/m"
    aws.rule = lambda request: None if request.signer == options["key"] else DENIED
    with Cluster(tmp_path) as cluster, Client(cluster.address, set_as_default=False) as client:
        cluster.add_worker()
        QUICK.fit(log, client=client, out=out, report=False, storage_options=options)
        stored = b"".join(files.read_bytes(f"{out}/{name}") for name in files.list_files(out))
        assert client.compute(load_model(out).factors).result()["customer"].nunique() == 20
        with pytest.raises(InputError, match="needs credentials"):  # as another user of that worker
            client.submit(files.read_bytes, log).result()

        events = read_events(log, storage_options=options)
        aws.rule = lambda request: error(403, "AccessDenied", f"Not for {request.signer}") if request.gets else None
        with pytest.raises(InputError, match=r"Not for \*\*\*") as refusal:
            QUICK.fit(events, client=client)
    logs = [path.read_text() for path in tmp_path.glob("*.log")]
    assert "hidden" not in json.dumps([stored.decode("latin-1"), logs, caplog.text, capfd.readouterr(), str(refusal)])
