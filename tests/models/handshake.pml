/* The handshake of gdpruler.attestation.handshake, with perfect cryptography and a Dolev-Yao attacker.
 *
 * The attacker schedules two enforcer and two operator sessions, and chooses every message that they get.
 * It may also start a genuine enforcer that trusts its own key, which hands it a token and real evidence;
 * it holds the evidence and the X25519 secret of a past session; and at any time it may steal the
 * operator's long-lived keys. It cannot forge evidence, or read a current session's X25519 secret.
 *
 * `gdpruler unseal` is the same exchange, with the operator as prover and the controller as signer.
 *
 * Define one property to check, and at most one weakening.
 */

/* X25519 shares and nonces are named by whoever made them. Enforcer i has share i. */
#define OPERATOR(j)  (2 + j)
#define ATTACKER     4
#define PAST         5
#define GENUINE      0   /* identity keys: this or ATTACKER */

/* A hash is a tuple that can only be compared. */
#define TUPLE(store, hello, identity, nonce, share) \
    (1 + 2 * (store + 2 * (hello + 6 * (identity + 6 * (nonce + 6 * share)))))

#if defined(SIGNATURE_OMITS_SHARE)
#define SIGNED(store, hello, identity, nonce, share)  TUPLE(store, hello, identity, nonce, 0)
#elif defined(SIGNATURE_OMITS_HELLO)
#define SIGNED(store, hello, identity, nonce, share)  TUPLE(0, 0, identity, nonce, share)
#else
#define SIGNED(store, hello, identity, nonce, share)  TUPLE(store, hello, identity, nonce, share)
#endif

#if defined(EVIDENCE_OMITS_KEY)
#define BOUND(store, hello, identity, nonce, share)   TUPLE(store, 0, 0, nonce, 0)
#elif defined(EVIDENCE_OMITS_CHALLENGE)
#define BOUND(store, hello, identity, nonce, share)   TUPLE(store, hello, identity, 0, 0)
#elif defined(EVIDENCE_UNCHECKED)
#define BOUND(store, hello, identity, nonce, share)   1
#else
#define BOUND(store, hello, identity, nonce, share)   TUPLE(store, hello, identity, nonce, share)
#endif

#ifdef STATIC_OPERATOR_SHARE
#define SHARE(j)            OPERATOR(0)
#define KNOWS_SECRET(share) (share >= ATTACKER || (stolen && share == OPERATOR(0)))
#else
#define SHARE(j)            OPERATOR(j)
#define KNOWS_SECRET(share) (share >= ATTACKER)
#endif

typedef Enforcer {
    short transcript;   /* 0 until it has answered; the session keys are derived from it */
    short evidence;
    bit store;          /* its token is this store's */
    byte peer
}

typedef Operator {
    short transcript;   /* 0 until it has challenged */
    short signature;
    bit store;
    byte peer;
    bool released
}

Enforcer enforcer[2];
Operator operator[2];
bool stolen;

#define OPENED(i)           (enforcer[i].transcript && KNOWS_SECRET(enforcer[i].peer))
#define KNOWS_TOKEN(s)      ((OPENED(0) && enforcer[0].store == s) || (OPENED(1) && enforcer[1].store == s))
#define KNOWS_EVIDENCE(e)   ((OPENED(0) && enforcer[0].evidence == e) || \
                             (OPENED(1) && enforcer[1].evidence == e) || \
                             BOUND(0, PAST, GENUINE, PAST, PAST) == e)
#define KNOWS_SIGNATURE(s)  (stolen || operator[0].signature == s || operator[1].signature == s)
#define KNOWS_SESSION(j)    (KNOWS_SECRET(operator[j].peer) || KNOWS_SECRET(SHARE(j)))
#define KNOWS_KEYS          ((operator[0].released && KNOWS_SESSION(0)) || \
                             (operator[1].released && KNOWS_SESSION(1)))
#define WANTED(j)           BOUND(operator[j].store, operator[j].peer, GENUINE, OPERATOR(j), SHARE(j))

byte chosen_store, chosen_identity, chosen_nonce, chosen_share;

inline forget_choices() {
    chosen_store = 0; chosen_identity = 0; chosen_nonce = 0; chosen_share = 0
}

inline challenge(j) {
    select(chosen_store : 0 .. 1);
    select(chosen_share : 0 .. 5);
    operator[j].store = chosen_store;
    operator[j].peer = chosen_share;
    operator[j].transcript = TUPLE(chosen_store, chosen_share, GENUINE, OPERATOR(j), SHARE(j));
    operator[j].signature = SIGNED(chosen_store, chosen_share, GENUINE, OPERATOR(j), SHARE(j));
    forget_choices()
}

inline answer(i) {
    if
    :: chosen_identity = GENUINE
    :: chosen_identity = ATTACKER
    fi;
    select(chosen_store : 0 .. 1);
    select(chosen_nonce : 2 .. 4);
    select(chosen_share : 2 .. 4);
    if
#ifdef SIGNATURE_UNCHECKED
    :: true ->
#else
    :: chosen_identity == ATTACKER ||
       KNOWS_SIGNATURE(SIGNED(chosen_store, i, chosen_identity, chosen_nonce, chosen_share)) ->
#endif
        enforcer[i].store = chosen_store;
        enforcer[i].peer = chosen_share;
        enforcer[i].transcript = TUPLE(chosen_store, i, chosen_identity, chosen_nonce, chosen_share);
        enforcer[i].evidence = BOUND(chosen_store, i, chosen_identity, chosen_nonce, chosen_share);
#ifdef OPERATOR_AUTHENTIC
        assert(chosen_identity == ATTACKER || stolen ||
               enforcer[i].transcript == operator[0].transcript ||
               enforcer[i].transcript == operator[1].transcript)
#endif
    :: else
    fi;
    forget_choices()
}

/* A proof decrypts if an enforcer made it under the same keys, or the attacker did, knowing them. */
#define RELAYED(i, j)  (enforcer[i].transcript == operator[j].transcript && \
                        enforcer[i].evidence == WANTED(j) && enforcer[i].store == operator[j].store)
#define ASSEMBLED(j)   (KNOWS_SESSION(j) && KNOWS_TOKEN(operator[j].store) && KNOWS_EVIDENCE(WANTED(j)))
#define ACCEPTS(j)     (operator[j].transcript && !operator[j].released && \
                        (RELAYED(0, j) || RELAYED(1, j) || ASSEMBLED(j)))

inline release(j) {
    operator[j].released = true;
#ifdef ENFORCER_AUTHENTIC
    assert(operator[j].transcript == enforcer[0].transcript ||
           operator[j].transcript == enforcer[1].transcript)
#endif
}

inline check() {
#if defined(SECRECY)
    assert(stolen || !KNOWS_KEYS)
#elif defined(FORWARD_SECRECY)
    assert(!KNOWS_KEYS)
#elif defined(NEVER_COMPLETES)
    assert(!(operator[0].released && operator[1].released))
#else
    skip
#endif
}

active proctype attacker() {
end:
    do
    :: atomic {
        if
        :: !operator[0].transcript -> challenge(0)
        :: !operator[1].transcript -> challenge(1)
        :: !enforcer[0].transcript -> answer(0)
        :: !enforcer[1].transcript -> answer(1)
        :: ACCEPTS(0) -> release(0)
        :: ACCEPTS(1) -> release(1)
        :: !stolen -> stolen = true
        fi;
        check()
       }
    od
}
