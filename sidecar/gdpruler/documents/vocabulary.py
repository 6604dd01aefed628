"""The words that are taken for structure in key names and fields, and what they say about people.

Nothing in one key tells `cart:ann` from `board:week`. A word on these lists may be written out, so they hold
no given name. All are in the singular.
"""

import re
from collections.abc import Iterable
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The id that follows is a person's.
PERSON = _words("""
    account actor assignee attendee author buyer client creator cust customer driver employee follower
    fromuid guest member owner participant passenger patient people person player principal profile
    recipient rider seller sender shopper student subscriber touid uid user userid username usr viewer visitor
    voter
""")
# What one person has, so that the id beside it is mostly theirs.
BELONGING = _words("""
    avatar balance basket bookmark cart consent contact favorite favourite feed followee following friend
    history inbox mailbox notification outbox pref preference presence recommendation setting timeline
    wallet watchlist wishlist
""")
# Collections of people.
CROWD = _words("""
    attendee banned blocked contact fan followee follower following friend highscore leaderboard member
    muted participant subscriber
""")
# The same, unless the key is a person's: `post:7:likes` holds people, and `user:7:likes` holds posts.
AUDIENCE = _words("""
    board follow like mailing mailinglist newsletter online rank ranking score scoreboard unsubscribed vote
    waitlist
""")
# Mostly about no person.
IMPERSONAL = _words("""
    binding catalog catalogue category config configuration counter currency feature flag inventory lock
    metric mutex product schema semaphore sequence sku stat statistic stock
""")
# The id that follows is not a person's.
THING = IMPERSONAL | _words("""
    album article asset booking brand bull campaign channel chat comment company conversation coupon course
    doc document event file game group image invoice item job match message movie msg order org organization
    page payment photo playlist post project receipt review room rq shipment song tag task team tenant thread
    ticket topic track transaction tweet video
""")
# The id that follows lets its holder in.
SECRET = _words("apikey csrf jwt nonce otp refresh reset secret sess session sid token verification verify")
_OTHER = _words("""
    access action active activity address admin aj alert all alltime amount analytics api app application
    archive arg argument at attempt attr attribute audit auth backup badge batch beat billing binary bitmap
    blacklist blob block blog body bucket busy by cache cached callback canceled cancelled card cc celery
    checkout city claim class click code completed connection content context count country created credit
    critical cron current daily dashboard data date day db dead default deferred delayed deleted delivery
    detail dev device digest discount django domain done download draft email entity entry env error
    experiment expire expiry export failed failure field filter finished first flask for form fragment from
    geo gid global globalid graph hash header health heartbeat high hit home host hostname hot hour hourly
    html http id idempotency idx import in inbound index info invite invitation ip json key kombu kwarg label
    lang language laravel last latest level limit limiter line link list live local locale location log login
    lookup low loyalty mail mailer main map marker marketing me media membership meta metadata minute mobile
    model month monthly name new news next node note notify number oauth oauth2 object of offer old open
    option origin outbound output param passport password paused payload pending permission phone pickle ping
    plan point poll popular premium preview price primary prioritized priority private process processed
    processing prod production progress promo promotion properties property public purchase push qty quantity
    query queue queued quota rails rate ratelimit rating read recent recently record redis ref referral
    refund region registry reminder repeat reply report request reserved resource response resque result
    retry role root rule sale schedule scheduled scheduler search season seen segment sent server service set
    share shared shipping shop shopping sidekiq signup site slot sms snapshot social source spring staging
    stalled started state status step storage store stream sub subject subscription summary sync system
    target temp template test text theme throttle time timestamp title tmp to today top total tracking trail
    trending type unacked unique unread update updated upload url usage uuid value variant version view
    viewed vip visit wait waiting web webhook week weekly welcome whitelist worker workspace year yearly
""")
_ALL = PERSON | BELONGING | CROWD | AUDIENCE | THING | SECRET | _OTHER
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^-A-Za-z_./|{}#=:]+")
_LONGEST_NAME = 128
_VERSION = re.compile(r"v[0-9]")


def _singular(word: str) -> str:
    forms = (word, word.removesuffix("s"), word.removesuffix("es"), re.sub("ies$", "y", word))
    return next((form for form in forms if form in _ALL), word)


def _split(text: str) -> tuple[str, ...]:
    return tuple(_singular(word.lower()) for word in _WORD.findall(text))


def _subject_among(words: tuple[str, ...]) -> str:
    return next((word for word in reversed(words) if word not in ("id", "uuid", "pk")), "")


@lru_cache(maxsize=4096)
def words_in(text: str) -> tuple[str, ...]:
    """Split a name. `sessionAttr:user_ids` has session, attr, user and id. A number counts as a word."""
    return _split(text)


def subject_of(text: str) -> str:
    """Return what an id that follows the text is the id of."""
    return _subject_among(words_in(text))


def suggests_person(text: str) -> bool:
    """Return whether an id that follows the text is a person's. It caches nothing, so no name lingers."""
    return _subject_among(_split(text[-_LONGEST_NAME:])) in PERSON


class Vocabulary:
    def __init__(self, more: Iterable[str] = ()) -> None:
        """`more` is text that the user vouches for."""
        self._known = _ALL | {word.lower() for text in more for word in re.findall("[A-Za-z0-9]+", text)}

    def unknown(self, text: str) -> list[str]:
        """The runs of letters and digits in the text that are not known, and those of other characters."""
        return [run for run in re.findall(r"[^-_./|{}#=:*\x01-\x03]+", text) if not self.knows(run)]

    def knows(self, run: str) -> bool:
        if not run.isascii():
            return False
        if run.lower() in self._known or _VERSION.fullmatch(run):
            return True
        return run.isalpha() and self._known.issuperset(words_in(run))
