"""Every stated limit on what clients send. docs/reference/limits.md explains them."""

KEY_BYTES = 4096
VALUE_BYTES = 16 << 20
CACHE_BYTES = 256 << 20
DATABASES = 16
ARGUMENTS = 1 << 20
INLINE_BYTES = 64 << 10
BYTES_BEFORE_AUTH = 16 << 10
SECONDS_BEFORE_AUTH = 30
CONNECTIONS = 10_000
# One request, or all that a MULTI queues, may exceed the largest value by this much.
REQUEST_SLACK_BYTES = 48 << 20
REPLY_BYTES = 256 << 20
QUERY_PREDICATES = 64
# The text of a query, not counting its key and value.
QUERY_BYTES = 64 << 10
RULE_NESTING = 32
PINS_BYTES = 48 << 10
CONSENT_ITEMS = 4096
# The rows or ids in one GDPR.CHOICES, and the size of a file for `gdpruler consent import`.
CHOICE_ROWS = 5000
CHOICE_FILE_BYTES = 256 << 20
# The ids of one person.
ALIASES = 256
CO_OWNERS = 256
# The ids that a breach report may be given to put names to pseudonyms, and the size of a file of them.
REPORT_IDS = 1_000_000
REPORT_IDS_BYTES = 48 << 20
# The terms that a search may be given, those that it may have in all, and the length of each.
GIVEN_TERMS = 256
SEARCH_TERMS = 1024
TERM_BYTES = 1024
NAME_BYTES = 253
# A ticket's number, or the name of a consent form.
REFERENCE_CHARACTERS = 200
# All the purposes or processors that one request names.
LIST_BYTES = 48 << 10
PATTERN_BYTES = 2 * KEY_BYTES
# The latest end of a hash field's lifetime, in Unix milliseconds. It is Redis's, and lies in the year 4199.
LAST_FIELD_EXPIRY_MS = (1 << 46) - 1
WATCHED_KEYS = 10_000
# All the channels of one connection, and all its patterns. Each counts this much more than its name.
CHANNELS_BYTES, PATTERNS_BYTES, SUBSCRIPTION_BYTES = 16 << 20, 64 << 10, 64
# Of messages and invalidations that a client has not read, or that another enforcer has not taken.
UNREAD_BYTES = 32 << 20
TRACKED_KEYS = 100_000
TRACKED_PREFIXES = 100
SCRIPT_SECONDS = 2
SCRIPT_MEMORY_BYTES = 128 << 20
SCRIPT_BYTES = 1 << 20
SCRIPTS = 10_000
SCRIPT_CACHE_BYTES = 32 << 20
# The exports that wait for their client to fetch the next part, and how long each may.
OPEN_EXPORTS = 16
EXPORT_IDLE_SECONDS = 60
# The notices in one reply or confirmation, and how long one waits for its processor.
NOTICES = 1000
NOTICE_DAYS = 30
