"""What AWS would charge for S3 requests and objects, judged from the HTTP traffic alone.

It is a witness for the cost model, so it shares neither code nor a price book with it.
Requests are billed whatever their status, which may overstate those that fail.
"""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from urllib.parse import parse_qs, unquote, urlsplit
from xml.etree import ElementTree

KB = 2**10
GB = 2**30
DAYS_A_MONTH = 30


@dataclass(frozen=True)
class Prices:
    gb_month: float
    retrieval_per_gb: float
    put_per_1000: float
    get_per_1000: float
    min_days: int = 0
    min_bytes: int = 0
    # Only for objects of 128 KB or more.
    monitoring_per_1000_month: float = 0


# List prices in us-east-1 of 2026-10-30, for the online classes. No object here is old enough
# to leave Intelligent-Tiering's first rate.
CLASSES = {
    "STANDARD": Prices(0.023, 0, 0.005, 0.0004),
    "INTELLIGENT_TIERING": Prices(0.023, 0, 0.005, 0.0004, monitoring_per_1000_month=0.0025),
    "STANDARD_IA": Prices(0.0125, 0.01, 0.01, 0.001, 30, 128 * KB),
    "GLACIER_IR": Prices(0.004, 0.03, 0.02, 0.01, 90, 128 * KB),
}
LIST_PER_1000 = 0.005
LIST_PARAMETERS = {"list-type", "prefix", "delimiter", "marker", "max-keys", "uploads", "versions"}
# Any other parameter names a subresource, such as the tags.
CONTENT_PARAMETERS = {"x-id", "versionId", "partNumber"}


@dataclass(frozen=True)
class Exchange:
    """A request and its answer. Header names are in lower case."""

    method: str
    target: str
    headers: Mapping[str, str]
    body: bytes
    status: int
    answer: bytes


@dataclass(frozen=True)
class Stored:
    size: int
    storage_class: str
    written_at: float

    @property
    def prices(self) -> Prices:
        return CLASSES[self.storage_class]

    def monthly(self) -> float:
        storage = max(self.size, self.prices.min_bytes) / GB * self.prices.gb_month
        return storage + (self.size >= 128 * KB) * self.prices.monitoring_per_1000_month / 1000

    def early_deletion(self) -> float:
        days_left = self.prices.min_days - (time.time() - self.written_at) / 86400
        return self.monthly() * max(days_left, 0) / DAYS_A_MONTH


MISSING = Stored(0, "STANDARD", 0)


@dataclass
class Charge:
    # GET, LIST, PUT or DELETE: the line of the price list.
    kind: str
    call: str
    key: str
    request: float = 0
    retrieval: float = 0
    early_deletion: float = 0
    status: int = 0
    created: Stored | None = None

    @property
    def dollars(self) -> float:
        return self.request + self.retrieval + self.early_deletion


def dollars(charges: Iterable[Charge]) -> float:
    return sum(charge.dollars for charge in charges)


def texts(xml: bytes, tag: str) -> list[str]:
    return [node.text or "" for node in ElementTree.fromstring(xml).iterfind(f".//{{*}}{tag}")]


class Ledger:
    """Follows path-style requests to buckets without versioning. Keys start with the bucket."""

    def __init__(self) -> None:
        self.objects: dict[str, Stored] = {}
        # By upload id: the class, and the size of each part.
        self.uploads: dict[str, tuple[str, dict[str, int]]] = {}

    def charge(self, exchange: Exchange) -> Charge:
        url = urlsplit(exchange.target)
        key = unquote(url.path).lstrip("/")
        query = {name: each[0] for name, each in parse_qs(url.query, True).items()}
        if exchange.method in ("GET", "HEAD"):
            charge = self.read(exchange, key, query)
        elif exchange.method == "DELETE" or "delete" in query:
            charge = self.delete(exchange, key, query)
        else:
            charge = self.write(exchange, key, query)
        charge.status = exchange.status
        return charge

    def read(self, exchange: Exchange, key: str, query: dict[str, str]) -> Charge:
        is_bucket = not key.partition("/")[2]
        lists = is_bucket and (not query or bool(query.keys() & LIST_PARAMETERS))
        if exchange.method == "GET" and (lists or "uploadId" in query):
            prefix = f"{key.rstrip('/')}/{query.get('prefix', '')}"
            return Charge("LIST", "LIST", prefix, LIST_PER_1000 / 1000)
        prices = self.objects.get(key, MISSING).prices
        subresources = sorted(query.keys() - CONTENT_PARAMETERS)
        call = "?".join([exchange.method, *subresources])
        charge = Charge("GET", call, key, prices.get_per_1000 / 1000)
        if not subresources and exchange.status < 300:
            charge.retrieval = len(exchange.answer) / GB * prices.retrieval_per_gb
        return charge

    def delete(self, exchange: Exchange, key: str, query: dict[str, str]) -> Charge:
        keys = [key]
        if "delete" in query:
            keys = [f"{key.rstrip('/')}/{name}" for name in texts(exchange.body, "Key")]
        charge = Charge("DELETE", "DELETE", keys[0])
        if exchange.status < 300 and query.keys() <= CONTENT_PARAMETERS | {"delete"}:
            for each in keys:
                charge.early_deletion += self.objects.pop(each, MISSING).early_deletion()
        return charge

    def write(self, exchange: Exchange, key: str, query: dict[str, str]) -> Charge:
        storage_class = exchange.headers.get("x-amz-storage-class", "STANDARD")
        parts: dict[str, int] = {}
        size, retrieval = self.payload(exchange)
        call = "COPY" if "x-amz-copy-source" in exchange.headers else "PUT"
        done, creates = exchange.status < 300, False
        if "uploads" in query:
            call = "START PARTS"
            if done:
                self.uploads[texts(exchange.answer, "UploadId")[0]] = (storage_class, parts)
        elif "uploadId" in query:
            storage_class, parts = self.uploads.get(query["uploadId"], (storage_class, parts))
            if "partNumber" in query:
                call += " PART"
                parts[query["partNumber"]] = size
            else:
                call, size, creates = "END PARTS", sum(parts.values()), True
        elif subresources := sorted(query.keys() - CONTENT_PARAMETERS):
            call = "?".join([exchange.method, *subresources])
            storage_class = self.objects.get(key, MISSING).storage_class
        else:
            creates = bool(key.partition("/")[2])
        charge = Charge("PUT", call, key, CLASSES[storage_class].put_per_1000 / 1000)
        if done:
            charge.retrieval = retrieval
        if done and creates:
            charge.early_deletion = self.objects.get(key, MISSING).early_deletion()
            charge.created = self.objects[key] = Stored(size, storage_class, time.time())
        return charge

    def payload(self, exchange: Exchange) -> tuple[int, float]:
        """The bytes that a write stores, and the fee for retrieving them from a copy's source."""
        name = exchange.headers.get("x-amz-copy-source")
        if name is None:
            return len(exchange.body), 0
        source = self.objects.get(unquote(name.partition("?")[0]).lstrip("/"), MISSING)
        size = source.size
        if span := exchange.headers.get("x-amz-copy-source-range"):
            first, last = span.removeprefix("bytes=").split("-")
            size = int(last) - int(first) + 1
        return size, size / GB * source.prices.retrieval_per_gb
