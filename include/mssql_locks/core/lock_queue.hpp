// The holders and waiters of one resource, and the rules by which they are granted. The caller holds its latch.
//
//  1. One session's owners never block each other.
//  2. A new request is granted if it agrees with every granted mode and every waiting mode.
//  3. A conversion, which is any request by a session that holds the resource, minds only granted modes, and waits
//     ahead of the new requests.
//  4. When something leaves, the waiters are examined in order by the same rules.
#pragma once

#include "mssql_locks/core/shared_state.hpp"

namespace mssql_locks {

class LockQueue {
public:
    LockQueue(SharedState& shared, SlotIndex head) : shared_(shared), head_(shared.slots[head].head) {}

    ResourceHead& head() const { return head_; }

    // Both visit in order until `visit` returns true, and say whether it did.
    template <class Visit>
    bool any_grant(Visit visit) const {
        for (SlotIndex slot = head_.first_grant; slot != kNoSlot; slot = grant(slot).next) {
            if (visit(grant(slot), slot))
                return true;
        }
        return false;
    }

    template <class Visit>
    bool any_waiter(Visit visit) const {
        for (SessionId session = head_.first_waiter; session != kNoSession; session = wait_of(session).next) {
            if (visit(wait_of(session), session))
                return true;
        }
        return false;
    }

    // Calls visit(blocker, mode, queued) for each reason why a waiter waits, until it returns true.
    template <class Visit>
    bool any_blocker(SessionId waiter, Visit visit) const {
        const Wait& wait = wait_of(waiter);
        if (any_grant([&](const Grant& held, SlotIndex) {
                return held.session != waiter && !compatible(held.mode, wait.target) &&
                       visit(held.session, held.mode, false);
            }))
            return true;
        if (wait.converting)
            return false;
        for (SessionId ahead = head_.first_waiter; ahead != waiter; ahead = wait_of(ahead).next) {
            if (!compatible(wait_of(ahead).target, wait.target) && visit(ahead, wait_of(ahead).target, true))
                return true;
        }
        return false;
    }

    bool held_by(SessionId session) const {
        return any_grant([session](const Grant& held, SlotIndex) { return held.session == session; });
    }

    bool holders_block(SessionId session, Mode mode) {
        if ((head_.granted & conflicts_of(mode)) == 0)
            return false;
        ModeSet seen = 0;
        if (any_grant([&](const Grant& held, SlotIndex) {
                seen |= mode_bit(held.mode);
                return held.session != session && !compatible(held.mode, mode);
            }))
            return true;
        head_.granted = seen;
        return false;
    }

    bool waiters_block(Mode mode) {
        if ((head_.awaited & conflicts_of(mode)) == 0)
            return false;
        ModeSet seen = 0;
        if (any_waiter([&](const Wait& wait, SessionId) {
                seen |= mode_bit(wait.target);
                return !compatible(wait.target, mode);
            }))
            return true;
        head_.awaited = seen;
        return false;
    }

    // Rules 1 to 3.
    bool admits(SessionId session, Mode mode) {
        return !holders_block(session, mode) && (!waiters_block(mode) || held_by(session));
    }

    void add_grant(SlotIndex slot, SessionId session, Owner owner, Mode mode) {
        Grant& added = grant(slot);
        added.next = head_.first_grant;
        added.previous = kNoSlot;
        added.session = session;
        added.owner = owner;
        added.references.store(1, std::memory_order_relaxed);
        added.lasting.store(false, std::memory_order_relaxed);
        if (added.next != kNoSlot)
            grant(added.next).previous = slot;
        head_.first_grant = slot;
        set_mode(slot, mode);
    }

    void set_mode(SlotIndex slot, Mode mode) {
        grant(slot).mode = mode;
        head_.granted |= mode_bit(mode);
    }

    void remove_grant(SlotIndex slot) {
        const Grant& removed = grant(slot);
        (removed.previous == kNoSlot ? head_.first_grant : grant(removed.previous).next) = removed.next;
        if (removed.next != kNoSlot)
            grant(removed.next).previous = removed.previous;
    }

    void add_waiter(SessionId session) {
        Wait& wait = wait_of(session);
        wait.next = wait.converting ? head_.first_waiter : kNoSession;
        while (wait.next != kNoSession && wait_of(wait.next).converting)
            wait.next = wait_of(wait.next).next;
        wait.previous = link_back_from(wait.next);
        link_on_from(wait.previous) = session;
        link_back_from(wait.next) = session;
        head_.awaited |= mode_bit(wait.target);
    }

    void remove_waiter(SessionId session) {
        const Wait& wait = wait_of(session);
        link_on_from(wait.previous) = wait.next;
        link_back_from(wait.next) = wait.previous;
        if (head_.first_waiter == kNoSession)
            head_.awaited = 0;
    }

    // Rule 4. Calls granted(session) for each wait that ends.
    template <class Granted>
    void grant_waiters(Granted granted) {
        ModeSet shut_out = 0; // by those who still wait
        for (SessionId session = head_.first_waiter; session != kNoSession;) {
            const Wait& wait = wait_of(session);
            const SessionId next = wait.next;
            // Nobody further back can pass, so a long queue costs no more than a short one.
            if (!wait.converting && (head_.awaited & ~shut_out) == 0)
                return;
            if ((!wait.converting && (shut_out & mode_bit(wait.target)) != 0) || holders_block(session, wait.target)) {
                shut_out |= conflicts_of(wait.target);
            } else {
                remove_waiter(session);
                if (wait.has_grant)
                    set_mode(wait.grant, wait.target);
                else
                    add_grant(wait.grant, session, wait.owner, wait.target);
                // Last, because the waiter may see this without a latch and reuse its Wait at once.
                shared_.sessions[session].state.store(WaitState::Granted);
                granted(session);
            }
            session = next;
        }
    }

private:
    Grant& grant(SlotIndex slot) const { return shared_.slots[slot].grant; }
    Wait& wait_of(SessionId session) const { return shared_.sessions[session].wait; }
    SessionId& link_on_from(SessionId session) const {
        return session == kNoSession ? head_.first_waiter : wait_of(session).next;
    }
    SessionId& link_back_from(SessionId session) const {
        return session == kNoSession ? head_.last_waiter : wait_of(session).previous;
    }

    SharedState& shared_;
    ResourceHead& head_;
};

} // namespace mssql_locks
