"""Bluetooth's errors in a user's words, with the fix."""

from vitalgate.api import VitalgateError

_FIXES = {
    ("ServiceUnknown", "NameHasNoOwner", "systemd1.NoSuchUnit"): (
        "BlueZ is not running; install it, and run `sudo systemctl enable --now bluetooth`"
    ),
    ("AccessDenied",): "this user may not use BlueZ; add it to the group `bluetooth`",
    ("NotReady",): "the adapter is not ready; run `bluetoothctl power on`",
}
_DEVICE_FIXES = {
    ("InProgress",): "BlueZ is stuck on an earlier attempt; run `bluetoothctl remove {address}`",
    ("Not paired", "Insufficient Auth", "Insufficient Encr"): (
        "it only talks once paired; run `vitalgate ble pair {address}`"
    ),
    ("AuthenticationFailed", "AuthenticationRejected", "key-missing"): (
        "the passkey was wrong, or it holds an old bond; run `vitalgate ble forget {address}`, "
        "put it in pairing mode and pair again"
    ),
}


def explain(error: BaseException, address: str = "") -> str:
    if isinstance(error, VitalgateError):
        return str(error)
    text = str(error) or type(error).__name__
    for signs, fix in (_FIXES | _DEVICE_FIXES if address else _FIXES).items():
        if any(sign in text for sign in signs):
            return fix.format(address=address)
    return text


def explain_persistent(error: BaseException, address: str) -> str:
    """For a fault that trying again has not cleared. It always names something to do."""
    text = explain(error, address)
    if "; " in text:
        return text
    return f"{text}; move it closer, close any app using it, or run `bluetoothctl remove {address}`"
