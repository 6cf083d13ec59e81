"""The server's Deployment: held to the scheduler's, and rehearsed."""

from dfa_dask import load_model
from tests.deploy.manifests import choose, edit, of_kind, pods, render
from tests.deploy.stage import LOOPBACK, Stage
from tests.deploy.test_kubernetes_rehearsal import apply
from tests.deploy.test_manifests import NEWEST, OLDEST, validate
from tests.serve.servers import Server
from tests.store.test_released_folders import FIXTURES

TOKEN = "a-token-for-the-rehearsal"


def test_it_is_opt_in_valid_and_kept_apart_from_the_cluster(folder):
    assert "serve" not in pods(render(folder))
    edit(folder / "kustomization.yaml", "# - serve", "- serve")
    objects = render(folder)
    for version in (OLDEST, NEWEST):
        validate([one for one in objects if one["metadata"]["name"] == "dfa-dask-serve"], None, version)
    server, scheduler, (policy,) = pods(objects)["serve"], pods(objects)["scheduler"], of_kind(objects, "NetworkPolicy")
    assert server.spec["securityContext"] == scheduler.spec["securityContext"]
    assert server.container["securityContext"] == scheduler.container["securityContext"]
    assert not server.matches(policy["spec"]["podSelector"]["matchLabels"])


def test_it_passes_its_probes_and_answers_to_the_token(folder, s3, tmp_path):
    model = load_model(FIXTURES / "v2-tastes")
    model.save(place := f"s3://logs/rehearsal/{tmp_path.name}", report=False)
    settings = choose(folder, "serve") / "kustomization.yaml"
    edit(settings, "s3://my-bucket/models/first", place)
    edit(settings, "# - AWS_ENDPOINT_URL=https://s3.example.com", "- AWS_ENDPOINT_URL=http://storage:80")
    (secret := tmp_path / "secret").mkdir()
    (secret / "token").write_text(TOKEN)
    with Stage(tmp_path) as stage:
        apply(stage, folder, s3, {"dfa-dask-serve": secret})
        assert stage.listening_hosts() == {LOOPBACK}
        server = Server(f"http://{LOOPBACK}:{stage.port('dfa-dask-serve', 80)}")
        path = f"/api/customers/{model.customers[0]}/recommendations"
        assert server.get(path)[0] == 401
        assert server.json(path, Authorization=f"Bearer {TOKEN}", Host="dfa-dask-serve")[0]["personal"]
