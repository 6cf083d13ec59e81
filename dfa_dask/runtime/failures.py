"""What a failure of storage means: an outage to sit out, or a refusal with a cause and a cure."""

import os
import re
from dataclasses import dataclass

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime.redaction import redact

# Errors are told by name, so that a local job never imports botocore.
_TRANSIENT = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStream|ResponseParser|HTTPClient|Disconnected")
_ABOUT_KEYS = re.compile("Credential|TokenRetrieval|SSO|LoginToken|LoginRefresh|ProfileNotFound")
_BUSY_ERRNOS = {5, 16, 110, 121}
_BUSY_CODES = re.compile(
    "Throttl|SlowDown|RequestTimeout|IDPCommunication|OperationAborted|InternalError|ServiceUnavailable"
)
_EXPIRED = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired"}
_WRONG_KEYS = {"InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "InvalidClientTokenId"}
_SET_KEYS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a role, for the driver and for every worker"
_REGION = "Set AWS_DEFAULT_REGION to the bucket's region"
_CURES = {
    "InvalidObjectState": "The object is archived. Restore it, as with `aws s3api restore-object`, or leave it out",
    "RequestTimeTooSkewed": "Set this machine's clock right",
    "PermanentRedirect": _REGION,
    "AuthorizationHeaderMalformed": _REGION,
    "IllegalLocationConstraintException": _REGION,
}
_PERMISSIONS = {
    "s3:ListBucket": "List|HeadBucket",
    "s3:GetObject": "GetObject|HeadObject",
    "s3:DeleteObject": "Delete",
    "s3:PutObject": "Put|.*Upload",
}


class ChangedError(Exception):
    """An object is no longer the one that was listed."""


@dataclass(frozen=True)
class Reply:
    """What S3, or the service that hands out its keys, said to a request."""

    operation: str
    status: int
    code: str
    message: str

    @staticmethod
    def of(error: BaseException) -> "Reply | None":
        """s3fs turns an answer into an OSError, and keeps the original as its cause."""
        for link in (error, error.__cause__):
            if isinstance(response := getattr(link, "response", None), dict) and "Error" in response:
                code, message = (str(response["Error"].get(key) or "") for key in ("Code", "Message"))
                status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
                return Reply(getattr(link, "operation_name", ""), status, code, message)
        return None

    def __str__(self) -> str:
        return f"{self.code}: {self.message.rstrip('.'):.400}" if self.message else self.code


def is_denial(error: BaseException) -> bool:
    """Whether a policy said no, to keys that are good."""
    return (answer := Reply.of(error)) is not None and answer.code == "AccessDenied"


def blames_keys(error: Exception) -> bool:
    """Whether keys that are looked up afresh might succeed."""
    answer = Reply.of(error)
    return answer.code in _EXPIRED | _WRONG_KEYS if answer else type(error).__name__ == "NoCredentialsError"


def is_transient(error: Exception) -> bool:
    if answer := Reply.of(error):
        busy = answer.status in (408, 429) or (answer.status >= 500 and answer.status != 501)
        return busy or bool(_BUSY_CODES.search(answer.code))
    if _is_key_outage(error):
        return True
    return bool(_TRANSIENT.search(type(error).__name__)) or getattr(error, "errno", None) in _BUSY_ERRNOS


def _is_key_outage(error: Exception) -> bool:
    name, text = type(error).__name__, str(error)
    if name == "NoCredentialsError":  # all that botocore says when a node's metadata service is down
        disabled = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
        return "KUBERNETES_SERVICE_HOST" in os.environ and not disabled
    if name == "CredentialRetrievalError":
        return bool(re.search("container-role|iam-role", text)) and not re.search(r"response 4(?!08|29)\d\d", text)
    return name == "MetadataRetrievalError" or "refreshed credentials are still expired" in text


def outage(error: Exception, url: str) -> ClusterError:
    answer = Reply.of(error)
    reason = str(answer or error) or type(error).__name__
    if _is_key_outage(error) or (answer and answer.operation.startswith("AssumeRole")):
        what, cure = "The service that gives the credentials for", "Check it, or set AWS_ACCESS_KEY_ID and its secret"
    else:
        what, cure = "The storage behind", "Check AWS_ENDPOINT_URL and the network"
    return ClusterError(
        f"{what} {redact(url)} does not answer ({redact(reason)}). {cure}, then run the same command again."
    )


def refusal(error: Exception, url: str) -> InputError | ClusterError | None:
    """The error to show for a failure that waiting will not mend, if it is of a known kind."""
    where = redact(url)
    if answer := Reply.of(error):
        return _refusal_by_s3(answer, where)
    if type(error).__name__ == "NoCredentialsError":
        return InputError(
            f"Access to {where} needs credentials, and none were found. {_SET_KEYS}. "
            "For a log in a public bucket, pass --storage-option anon=true."
        )
    if _ABOUT_KEYS.search(type(error).__name__) or (isinstance(error, PermissionError) and "://" in url):
        return InputError(f"The credentials for {where} cannot be used ({redact(str(error)):.300}). {_SET_KEYS}.")
    if type(error).__name__ == "ParamValidationError":
        return InputError(f"S3 cannot take {where} ({redact(' '.join(str(error).split())):.120}). Correct it.")
    if isinstance(error, ValueError) and str(error).startswith("Invalid endpoint"):
        return InputError(f"{redact(str(error))}. Give AWS_ENDPOINT_URL or endpoint_url in the form https://HOST:PORT.")
    if isinstance(error, PermissionError):
        return InputError(f"No permission for {where}. Change its permissions or choose another path.")
    return None


def _refusal_by_s3(answer: Reply, where: str) -> InputError | ClusterError | None:
    if answer.code == "NoSuchBucket":
        return InputError(f"The bucket of {where} does not exist. Create it or correct the name.")
    if answer.status == 404:
        return None
    refused = f"Access to {where} was refused ({redact(str(answer))})."
    if answer.code in _EXPIRED:  # no bad input: a job that starts again gets new keys
        return ClusterError(
            f"{refused} The credentials have expired. Renew them for the driver and for every worker, "
            "then run the same command again."
        )
    return InputError(f"{refused} {_cure(answer)}.")


def _cure(answer: Reply) -> str:
    if answer.code in _WRONG_KEYS:
        return f"The credentials are wrong. {_SET_KEYS}"
    if answer.code in _CURES:
        return _CURES[answer.code]
    if answer.code.startswith("KMS.") or re.search(r"\bkms:|KMS key|master key", answer.message):
        return "Its KMS key must be enabled, and allow this role kms:Decrypt, and kms:GenerateDataKey to write"
    if answer.operation.startswith("AssumeRole"):
        return "Check the role's name and its trust policy"
    needed = next((name for name, calls in _PERMISSIONS.items() if re.match(calls, answer.operation)), None)
    if answer.code != "AccessDenied" or needed is None:
        return "Check the path, AWS_ENDPOINT_URL and the bucket's settings"
    if needed == "s3:DeleteObject":
        return f"Allow these credentials {needed} there, as old and scratch files must go, or write elsewhere"
    if needed == "s3:PutObject":
        return f"Allow these credentials {needed} there, or write elsewhere"
    return (
        f"Allow these credentials {needed} there. "
        "For a log in a requester-pays bucket, pass --storage-option requester_pays=true"
    )
