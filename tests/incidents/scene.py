"""A field kit on the test kit's gateway, in a responder's words."""

CONFIG = """
disabled_plugins = ["gait", "pulse_identity", "motion", "duress", "trust", "sampling", "alertness",
    "sleepiness", "sleep", "stress", "readiness"]
[plugins.ranking]
"""


class Scene:
    def __init__(self, gateway, config='casualties = ["*"]', **options):
        self.g = gateway(CONFIG + config, only=["ranking"], **{"step_s": 0.25} | options)

    def send(self, id, seconds, **signals):
        self.g.keep_sending(id, **signals)
        self.g.advance(seconds - 0.25)
        self.g.take_off(id)
        return self.wait(0.25)

    def enter(self, id, form="assessment", **value):
        self.g.enter(id, form, by="Medic", **value)
        return self

    def wait(self, seconds):
        self.g.advance(seconds)
        return self

    def rows(self):
        return self.g.view("ranking")

    def row(self, id="a"):
        return next(each for each in self.rows() if each["wearer"] == id)

    def alerts(self):
        return self.g.alarms()

    def acknowledge(self, alert, **how):
        return self.g.command(
            "ranking", "acknowledge", alert.wearer, by="Medic", alert=alert.id, **how
        )

    def decided(self, action):
        return [each for each in self.g.decisions("ranking") if each.action == action]

    def last(self, kind):
        return [each for each in self.g.readings if each.kind == kind][-1]

    def call(self, method, path, body=None):
        answer = self.g.http(method, f"/api/{path}", body)
        assert answer.status < 300, answer.text
        return answer.json() if answer.text else None

    def refusal(self, method, path, body=None):
        answer = self.g.http(method, f"/api/{path}", body)
        assert answer.status in (400, 409)
        return answer.json()["detail"]

    def casualties(self, incident=1):
        """Each one's title and status."""
        listed = self.call("GET", f"incidents/{incident}/casualties")
        return [(each["title"], each["status"]) for each in listed]

    def log(self, casualty):
        return [each["text"] for each in self.call("GET", f"casualties/{casualty}")["events"]]
