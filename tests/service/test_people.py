"""Invited contributors, approval, licences, and the admin's corrections."""

import io
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from PIL import Image

from covimap.protocol import tables
from covimap.protocol.store import reading
from tests.service.helpers import ADMIN, CONTRIBUTOR, TOKENS, bearer, copy_of, noise, served
from tests.support import children, covimap, covimap_json, until

OPTIONS = TOKENS + 'licence = "CC BY 4.0"\nquota_files = 3\n'
LEAN = "[viewer]\nenabled = false\n"


@pytest.fixture(scope="module")
def site(mapped, tmp_path_factory):
    with served(copy_of(mapped, tmp_path_factory.mktemp("site")), OPTIONS + "approval = true", rest=LEAN) as site:
        site.http.headers.update(bearer(ADMIN))
        yield site


def invited(site, name):
    return bearer(site.http.post("/v1/contributors", json={"name": name}).json()["token"])


def insist(request):
    """Repeat a request until a service whose processes are being killed has answered it."""
    while True:
        try:
            if (response := request()).status_code < 429:
                return response
        except httpx.TransportError:
            pass
        time.sleep(0.2)


def send(site, who, name, data, **more):
    files = [("files", (name, data)), *more.items()]
    response = insist(lambda: site.http.post("/v1/images?accept_licence=true", files=files, headers=who))
    return response.json()["files"][0]


def listed(site, who=None, **query):
    return site.http.get("/v1/images", params=query, headers=who).json()["images"]


def test_a_waiting_upload_is_its_senders_and_the_admins_alone(site, town, photos):
    anna = covimap_json("invite", "Anna", "--map", site.folder.path)
    assert anna["link"] == f"{site.url}/#token={anna['token']}"
    assert anna["token"].encode() not in (site.folder.store("ingest") / "data.mdb").read_bytes()
    anna, ben, shared = bearer(anna["token"]), invited(site, "Ben"), bearer(CONTRIBUTOR)
    photo = (photos.path / "view-005.jpg").read_bytes() + b"another file"
    assert site.post(("a.jpg", photo), headers=anna).status_code == 403, "the licence is not accepted"
    route = f"/v1/images/{send(site, anna, 'secret.jpg', photo)['id']}"
    assert site.http.get("/v1/status").json()["images"] == 12
    assert site.http.get(route, headers=anna).json()["state"] == "waiting"
    for other in (ben, shared):
        answers = [site.http.get(route + rest, headers=other) for rest in ("", "/picture", "/location")]
        answers += [site.http.delete(route, headers=other), site.http.post(f"{route}/approval", headers=other)]
        answers += [site.http.get("/v1/images?contributor=Anna", headers=other)]
        assert {answer.status_code for answer in answers} <= {403, 404}
        progress = site.http.post("/viewer/progress", json={"ids": [route.split("/")[-1]], "known": ""}, headers=other)
        assert "secret" not in progress.text + str(listed(site, other))
    assert site.http.post(f"{route}/approval", headers=anna).status_code == 403

    assert site.http.get(f"{route}/location").json()["model"] == 0 and site.http.get(f"{route}/picture").is_success
    taken = site.http.post(f"{route}/approval").json()["id"]
    site.wait()
    (record,) = listed(site, anna, contributor="me")
    assert (record["id"], record["state"], record["contributor"]) == (taken, "registered", "Anna")
    assert site.http.get(route, headers=anna).json()["id"] == taken and abs(record["sent"] - time.time()) < 300
    assert site.http.get(f"/v1/images/{taken}", headers=ben).json()["contributor"] is None
    assert site.http.delete(f"/v1/images/{taken}", headers=ben).status_code == 403
    Image.new("L", (480, 360)).save(black := io.BytesIO(), "PNG")
    assert send(site, ben, "b.jpg", photo, mask=("m.png", black.getvalue()))["outcome"] == "duplicate"

    with zipfile.ZipFile(io.BytesIO(site.http.get("/v1/export?format=ply").content)) as archive:
        assert "Anna, CC BY 4.0\n  secret.jpg\n" in archive.read("credits.ply.txt").decode()
    assert site.http.delete(f"/v1/images/{taken}", headers=anna).is_success and not listed(site, contributor="Anna")


def test_quota_bar_removal_by_person_and_revocation(site, video):
    cleo, where = invited(site, "Cleo"), ("--map", site.folder.path)
    sent = [send(site, cleo, f"trip/{number}.jpg", noise(number)) for number in range(2)]
    sent += [send(site, cleo, "walk.mp4", video.path.read_bytes()), send(site, cleo, "more.jpg", noise(3))]
    assert "quota of 3 files" in sent[3]["cause"]
    assert site.http.post(f"/v1/images/{sent[0]['id']}/approval").json()["outcome"] == "accepted"
    assert [image["name"] for image in listed(site, folder="trip", offset=1)] == ["trip/1.jpg"]
    covimap("backup", site.folder.path.with_name("copy"), *where)
    assert len(list(site.folder.path.with_name("copy").glob("waiting/*"))) == 2
    assert "removed trip/0.jpg" in covimap("remove", "--folder", "trip", *where).stderr
    covimap("remove", "--contributor", "cleo", "--bar", *where)
    assert not listed(site, contributor="Cleo") and until(lambda: not list(site.folder.waiting.iterdir()), 10)
    assert [send(site, cleo, "x.jpg", noise(number))["outcome"] for number in range(2)] == ["accepted", "rejected"]

    cookie = {
        "Cookie": site.http.post("/v1/session", headers=cleo).headers["set-cookie"].split(";")[0],
        "Authorization": "",
    }
    site.http.cookies.clear()
    assert site.http.get("/viewer/access", headers=cookie).status_code == 200
    covimap("invite", "Cleo", "--revoke", *where)
    assert {site.http.get("/viewer/access", headers=proof).status_code for proof in (cleo, cookie)} == {401}


def test_a_misplaced_photo_loses_its_pose_and_an_overlap_is_matched_again(site):
    assert site.http.post("/v1/misplaced", json={"image": 11}, headers=bearer(CONTRIBUTOR)).status_code == 403
    site.http.post("/v1/misplaced", json={"image": 11}).raise_for_status()
    site.wait()
    assert "misplaced" in site.http.get("/v1/images/11").json()["reason"]
    site.http.post("/v1/overlaps", json={"images": [0, 9]}).raise_for_status()

    def kinds():
        with reading(site.folder.store("matching")) as txn:
            return {done.kind for done in tables.REMATCHED_PAIRS.get(txn, 9) or () if done.other == 0}

    until(lambda: "faint" in kinds(), 120)
    site.wait()
    assert site.http.get("/v1/images/11").json()["state"] == "unregistered"


@pytest.mark.parametrize("approval", ["true", "false"])
def test_thirty_contributors_lose_nothing_to_kills(approval, tmp_path):
    first = bearer(covimap_json("invite", "person 0", "--map", tmp_path / "a.map")["token"])
    with served(tmp_path / "a.map", f"{OPTIONS}approval = {approval}", rest=LEAN) as site:
        site.http.headers.update(bearer(ADMIN))
        tokens = [first, *(invited(site, f"person {number}") for number in range(1, 30))]

        def contribute(number):
            time.sleep(number / 10)
            own = [send(site, tokens[number], f"{number}/{n}.jpg", noise(2 * number + n))["id"] for n in range(2)]
            insist(lambda: site.http.post(f"/v1/images/{own[0]}/approval")).raise_for_status()
            insist(lambda: site.http.delete(f"/v1/images/{own[1]}"))
            if number % 2:
                insist(lambda: site.http.delete(f"/v1/contributors?name=person {number}")).raise_for_status()

        with ThreadPoolExecutor(30) as threads:
            done = threads.map(contribute, range(30))
            for name in ("ingest", "gateway", "ingest"):
                time.sleep(0.9)
                until(lambda name=name: children(site.process).get(name)).kill()
            list(done)
        found = insist(lambda: site.http.get("/v1/images")).json()["images"]
        assert {(i["name"], i["contributor"]) for i in found} == {(f"{n}/0.jpg", f"person {n}") for n in range(30)}
        assert "waiting" not in {image["state"] for image in found}
        assert [site.http.get("/v1/status", headers=who).status_code for who in tokens] == 15 * [200, 401]
