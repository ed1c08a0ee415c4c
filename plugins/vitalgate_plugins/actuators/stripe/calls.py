"""One attempt at a payment decision. It blocks, and is safe to repeat at any point."""

import stripe

from vitalgate.api import Decision, Outcome
from vitalgate_plugins.actuators import money
from vitalgate_plugins.actuators.stripe.settings import Customer, StripeSettings

_TAG = "vitalgate_key"
_CLOCK_SLACK_S = 86_400


class Calls:
    """These are the calls to Stripe that make up one attempt at a payment decision."""

    def __init__(self, settings: StripeSettings, decision: Decision, *, again: bool) -> None:
        """`again` says that an earlier attempt may have reached Stripe."""
        assert settings.api_key is not None
        self._customer = settings.customers.get(decision.params["person"])
        self._decision = decision
        self._key = money.idempotency_key(decision)
        self._may_exist = again
        stripe.enable_telemetry = False
        self._api = stripe.StripeClient(
            settings.api_key.get_secret_value(),
            base_addresses={"api": settings.api_base},
            max_network_retries=0,  # The outbox retries, and looks before it does.
            http_client=stripe.RequestsClient(timeout=money.TIMEOUT_S),
        ).v1

    def settle(self) -> Outcome:
        """Stripe's own messages are left out, since some repeat part of the API key."""
        try:
            if self._decision.action == "refund":
                return self._refund()
            if self._decision.action in ("charge", "hold"):
                return self._purchase()
            return self._finish(
                self._api.payment_intents.retrieve(self._decision.params["reference"])
            )
        except stripe.CardError as error:
            return Outcome("declined", f"the card was refused: {error.code}")
        except stripe.StripeError as error:
            rejected = error.http_status in (400, 401, 403, 404)
            # A rejection proves that nothing happened only if nothing can have gone before it.
            if rejected and not self._may_exist:
                return Outcome("failed", f"Stripe rejected it: {error.code or error.http_status}")
            answer = f"answered {error.http_status}" if error.http_status else "did not answer"
            return Outcome("unknown", f"Stripe {answer}; it will be asked again", retry=True)

    def _purchase(self) -> Outcome:
        if self._customer is None:
            state = "unknown" if self._may_exist else "declined"
            return Outcome(state, "this person has no saved payment method")
        # Looking first is what reconciles: Stripe replays even a 500, and forgets keys in a day.
        intent = self._find(self._customer) if self._may_exist else None
        if intent is None and money.too_late_to_begin(self._decision):
            if self._may_exist and money.may_be_in_flight(self._decision):
                return Outcome("unknown", "Stripe has no record of it yet", retry=True)
            return Outcome("failed", "it never reached Stripe; nothing was charged")
        intent = intent or self._hold(self._customer)
        self._may_exist = True
        return self._finish(intent)

    def _find(self, customer: Customer) -> stripe.PaymentIntent | None:
        since = int(self._decision.t) - _CLOCK_SLACK_S
        intents = self._api.payment_intents.list(
            {"customer": customer.customer, "created": {"gte": since}, "limit": 100}
        )
        ours = (each for each in intents.auto_paging_iter() if _tag_of(each) == self._key)
        return next(ours, None)

    def _hold(self, customer: Customer) -> stripe.PaymentIntent:
        return self._api.payment_intents.create(
            {
                "amount": self._decision.params["amount"],
                "currency": self._decision.params["currency"],
                "customer": customer.customer,
                "payment_method": customer.payment_method,
                "capture_method": "manual",
                "confirm": True,
                "off_session": True,
                "metadata": {_TAG: self._key},
            },
            {"idempotency_key": self._key},
        )

    def _finish(self, intent: stripe.PaymentIntent) -> Outcome:
        """Take a hold to where the decision wants it, unless it is there already."""
        action, intents = self._decision.action, self._api.payment_intents
        options: stripe.RequestOptions = {"idempotency_key": f"{self._key}-finish"}
        if intent.status == "requires_capture" and action == "cancel":
            intent = intents.cancel(intent.id, options=options)
        elif intent.status == "requires_capture" and action != "hold":
            amount = self._decision.params["amount"]
            intent = intents.capture(intent.id, {"amount_to_capture": amount}, options)
        if intent.status == "processing":
            return Outcome(
                "unknown", "Stripe is still processing it", retry=True, reference=intent.id
            )
        wanted = {"hold": "requires_capture", "cancel": "canceled"}.get(action, "succeeded")
        if intent.status == wanted:
            return Outcome(money.SETTLED_AS[action], intent.id, ok=True, reference=intent.id)
        return Outcome("declined", f"Stripe has it as {intent.status}", reference=intent.id)

    def _refund(self) -> Outcome:
        params = self._decision.params
        refund = None
        if self._may_exist:
            made = self._api.refunds.list({"payment_intent": params["reference"], "limit": 100})
            refund = next((it for it in made.auto_paging_iter() if _tag_of(it) == self._key), None)
        refund = refund or self._api.refunds.create(
            {
                "payment_intent": params["reference"],
                "amount": params["amount"],
                "metadata": {_TAG: self._key},
            },
            {"idempotency_key": self._key},
        )
        if refund.status in ("succeeded", "pending"):
            return Outcome("refunded", refund.id, ok=True, reference=refund.id)
        return Outcome("failed", f"Stripe has the refund as {refund.status}", reference=refund.id)


def _tag_of(made: stripe.PaymentIntent | stripe.Refund) -> str | None:
    return getattr(made.metadata, _TAG, None)
