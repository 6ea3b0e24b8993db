"""The webhook, chat and mail, against servers on loopback."""

import logging
import socket
from datetime import UTC, datetime, timedelta
from email import message_from_bytes, policy
from email.utils import format_datetime
from types import SimpleNamespace
from urllib.parse import quote

import pytest
import requests
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from pydantic import ValidationError

from data_contracts.fleet.drift_settings import DriftSettings
from data_contracts.fleet.errors import describe_errors
from flows.notify.chat_and_mail import send_alerts
from flows.notify.notifications import announce
from flows.notify.webhook import post_alerts
from tests.support.drift_workspace import DriftWorkspace, fleet_of, results_of, steps
from tests.support.webhook_receiver import webhook_receiver


def alerts(ids="abc", der="d", message="droop rose by 6%"):
    common = {"kind": "parameter_drift", "microgrid": "m", "der": der, "state": "open"}
    return [
        {"alert_id": name, "message": message, "onset": datetime(2026, 1, 5), **common}
        for name in ids
    ]


def test_a_webhook_that_hangs_up_is_a_problem_and_no_error():
    with webhook_receiver(200, None) as webhook:
        delivered, problem = post_alerts(webhook.url, alerts())
    assert delivered == ["a"]
    assert "failed" in problem
    assert "secret-token" not in problem


def in_seconds(seconds):
    return format_datetime(datetime.now(UTC) + timedelta(seconds=seconds), usegmt=True)


@pytest.mark.parametrize(("status", "asked", "pause_s"), [(503, "2", 2), (429, "soon", 1)])
def test_the_webhook_waits_as_long_as_it_is_asked_to(status, asked, pause_s):
    with webhook_receiver(200, (status, asked)) as webhook:
        assert post_alerts(webhook.url, alerts()) == (list("abc"), None)
    assert [key for _, key, _ in webhook.requests] == list("abbc")
    assert webhook.times_s[2] - webhook.times_s[1] >= pause_s


@pytest.mark.parametrize("asked", ["3600", in_seconds(7200), "9" * 400], ids=["s", "date", "huge"])
def test_a_long_pause_leaves_the_rest_to_the_next_run(asked):
    with webhook_receiver(200, (429, asked)) as webhook:
        delivered, problem = post_alerts(webhook.url, alerts())
    assert (delivered, len(webhook.requests)) == (["a"], 2)
    assert "asks for a pause" in problem


@pytest.fixture
def post():
    """A mail server that wants `password`, and refuses the addresses in `dead`."""
    office = SimpleNamespace(mails=[], password="hunter2", dead=set())

    async def check(server, session, envelope, address, options):
        if address in office.dead:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def keep(server, session, envelope):
        mail = message_from_bytes(envelope.content, policy=policy.default)
        office.mails += [(address, mail) for address in envelope.rcpt_tos]
        return "250 OK"

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Controller(
        SimpleNamespace(handle_RCPT=check, handle_DATA=keep),
        "127.0.0.1",
        port,
        server_hostname="localhost",
        authenticator=lambda *a: AuthResult(
            success=a[-1].password == office.password.encode(), handled=False
        ),
        auth_require_tls=False,
    )
    office.host = f"127.0.0.1:{port}?from=me@example.org&to=ops@example.org"
    office.url = f"mailto://me:${{MAIL_PASSWORD}}@{office.host}"
    server.start()
    yield office
    server.stop()


@pytest.mark.parametrize("password", ["p@ss/w:rd#?&= +", "100%", "a%40b", "a,b;c\\[d]'\""])
def test_any_password_reaches_the_mail_server(post, monkeypatch, password):
    post.password = password
    for given in {password, quote(password, safe="")} if "%" not in password else {password}:
        monkeypatch.setenv("MAIL_PASSWORD", given)
        for url in (post.url, f"mailto://{post.host}&user=me&pass=${{MAIL_PASSWORD}}"):
            assert send_alerts(url, alerts("a")) == (["a"], None)


def test_a_dead_address_makes_no_other_get_a_mail_again(post, monkeypatch, tmp_path):
    monkeypatch.setenv("MAIL_PASSWORD", post.password)
    monkeypatch.setattr("flows.notify.notifications._tell_prefect", lambda *_: ([], None))
    url = f"{post.url},gone@example.org,b@example.org&cc=c@example.org"
    workspace = DriftWorkspace(tmp_path, fleet_of(notify_urls={"ops": url}))
    workspace.run(results_of(steps((1, 30), (1.2, 30))))
    post.dead = {"gone@example.org"}
    for _ in range(2):
        [failure] = announce(workspace.warehouse, workspace.fleet)
        assert "1 alert did not reach gone@example.org of the recipient ops" in failure.message
    post.dead = set()
    for _ in range(2):
        assert announce(workspace.warehouse, workspace.fleet) == []
    assert [address.partition("@")[0] for address, _ in post.mails] == ["ops", "b", "c", "gone"]


def test_mail_keeps_names_as_text_and_its_password_out_of_logs(post, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    logging.disable(logging.NOTSET)
    monkeypatch.setenv("MAIL_PASSWORD", "hunter1")
    refused = send_alerts(post.url, alerts("a"))
    monkeypatch.setenv("MAIL_PASSWORD", "hunter2")
    assert send_alerts(post.url, alerts("a", der="<b>ω</b>")) == (["a"], None)
    assert refused.delivered == []
    assert "refused it" in refused.problem
    assert "hunter" not in refused.problem + caplog.text
    [(_, mail)] = post.mails
    assert (mail["To"], mail["Subject"]) == (
        "ops@example.org",
        "pcsindy: parameter_drift at m/<b>ω</b>",
    )
    assert mail.get_content_type() == "text/plain"
    assert "m/<b>ω</b>, since 2026-01-05T00:00:00Z: droop rose by 6%" in mail.get_content()


@pytest.mark.parametrize(
    ("url", "text_of"),
    [
        ("gchat://space/key/token", lambda body: body["text"]),
        (
            "workflows://127.0.0.1/flow/signature",
            lambda body: body["attachments"][0]["content"]["body"][-1]["text"],
        ),
    ],
    ids=["Google Chat", "Teams"],
)
def test_each_chat_gets_its_own_payload(monkeypatch, url, text_of):
    with webhook_receiver() as chat, requests.Session() as session:
        # Their addresses are fixed, or need TLS, so the request is sent to our receiver instead.
        session.trust_env = False
        monkeypatch.setattr(requests, "post", lambda _, **sent: session.post(chat.url, **sent))
        assert send_alerts(url, alerts("a")) == (["a"], None)
    [(_, _, body)] = chat.requests
    assert "droop rose by 6%" in text_of(body)


def test_many_alerts_share_messages_that_fit_the_service():
    many = alerts(map(str, range(30)), message="x" * 1000)
    with webhook_receiver(200, 500) as chat:
        url = chat.url.replace("http", "json")
        delivered, _ = send_alerts(url, many)
        assert send_alerts(url, many[len(delivered) :]).problem is None
    counts = [(status, body["message"].count("since")) for status, _, body in chat.requests]
    assert counts == [(200, 15), (500, 15), (200, 15)]


@pytest.mark.parametrize(
    ("url", "cause"),
    [("${NO_SUCH_URL}", "NO_SUCH_URL is not set"), ("pigeon://secret", "does not understand")],
)
def test_a_url_that_cannot_work_is_named_before_there_is_an_alert(url, cause):
    assert cause in send_alerts(url, []).problem


@pytest.mark.parametrize("given", [["json://secret"], "json://secret", {"json://secret": "ops"}])
def test_a_mistake_in_the_fleet_file_does_not_quote_the_url(given):
    document = {"notify_urls": given}
    with pytest.raises(ValidationError) as raised:
        DriftSettings(**document)
    message = describe_errors(raised.value, document, DriftSettings.model_json_schema())
    assert "a name and a URL" in message
    assert "secret" not in message
