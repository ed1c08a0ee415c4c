"""The Stripe account, and each person's saved means of payment in it."""

from typing import Annotated

from pydantic import Field

from vitalgate.api import Secret, Settings
from vitalgate_plugins.actuators.money import Url


class Customer(Settings):
    """A customer is one person's Stripe id and saved payment method."""

    customer: Annotated[str, Field(pattern=r"^cus_\w+$")]
    payment_method: Annotated[str, Field(pattern=r"^(pm|card|src)_\w+$")]


class StripeSettings(Settings):
    """This is the table `[plugins.stripe]`."""

    api_key: Secret | None = None
    api_base: Url = "https://api.stripe.com"
    customers: dict[str, Customer] = {}
