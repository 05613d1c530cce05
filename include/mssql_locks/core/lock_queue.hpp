// The holders and waiters of one resource, and the rules by which they are granted. The caller holds its latch.
//
//  1. The members of one lock space, and their owners, never block each other. Bound spaces count as one.
//  2. A new request is granted if it agrees with every granted mode and every waiting mode.
//  3. A conversion, which is any request from a space that holds the resource, minds only granted modes, and waits
//     ahead of the new requests. A request that waits becomes one when a fellow member is granted the resource.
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

    // Calls visit(blocker, mode, ahead) for each reason why a waiter waits, until it returns true. `ahead` is the
    // blocker's member that is ahead in the queue, or kNoSession if the blocker holds the mode.
    template <class Visit>
    bool any_blocker(SessionId waiter, Visit visit) const {
        const Wait& wait = wait_of(waiter);
        const SpaceId space = shared_.space_of(waiter);
        if (any_grant([&](const Grant& held, SlotIndex) {
                return !compatible(held.mode, wait.target) && !shared_.are_one(held.space, space) &&
                       visit(held.space, held.mode, kNoSession);
            }))
            return true;
        return !wait.converting && any_blocker_ahead(waiter, visit);
    }

    bool held_by(SpaceId space) const {
        return any_grant([&](const Grant& held, SlotIndex) { return shared_.are_one(space, held.space); });
    }

    bool holders_block(SpaceId space, Mode mode) {
        if ((head_.granted & conflicts_of(mode)) == 0)
            return false;
        ModeSet seen = 0;
        if (any_grant([&](const Grant& held, SlotIndex) {
                seen |= mode_bit(held.mode);
                return !compatible(held.mode, mode) && !shared_.are_one(space, held.space);
            }))
            return true;
        head_.granted = seen;
        return false;
    }

    bool waiters_block(SpaceId space, Mode mode) {
        if ((head_.awaited & conflicts_of(mode)) == 0)
            return false;
        ModeSet seen = 0;
        if (any_waiter([&](const Wait& wait, SessionId session) {
                seen |= mode_bit(wait.target);
                return !compatible(wait.target, mode) && !shared_.are_one(space, shared_.space_of(session));
            }))
            return true;
        head_.awaited = seen;
        return false;
    }

    // Rules 1 to 3.
    bool admits(SpaceId space, Mode mode) {
        return !holders_block(space, mode) && (!waiters_block(space, mode) || held_by(space));
    }

    void add_grant(SlotIndex slot, SpaceId space, Owner owner, Mode mode) {
        Grant& added = grant(slot);
        added.next = head_.first_grant;
        added.previous = kNoSlot;
        added.space = space;
        added.owner = owner;
        added.references.store(1, std::memory_order_relaxed);
        added.lasting.store(false, std::memory_order_relaxed);
        added.kept.store(Mode::Null, std::memory_order_relaxed);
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

    // Rule 3, for a space that has just been granted the resource. Says whether the queue has changed.
    bool promote_members_of(SpaceId space) {
        if (!shared_.is_shared(space))
            return false;
        bool has_changed = false;
        for (SessionId session = head_.first_waiter; session != kNoSession;) {
            Wait& wait = wait_of(session);
            const SessionId next = wait.next;
            if (!wait.converting && shared_.are_one(space, shared_.space_of(session))) {
                remove_waiter(session);
                wait.converting = has_changed = true;
                add_waiter(session);
            }
            session = next;
        }
        return has_changed;
    }

    // Rule 4. Calls granted(session) for each wait that ends.
    template <class Granted>
    void grant_waiters(Granted granted) {
        while (!grant_in_one_pass(granted)) {
        }
    }

private:
    template <class Visit>
    bool any_blocker_ahead(SessionId waiter, Visit visit) const {
        for (SessionId ahead = head_.first_waiter; ahead != waiter; ahead = wait_of(ahead).next) {
            const Mode mode = wait_of(ahead).target;
            const SpaceId space = shared_.space_of(ahead);
            if (!compatible(mode, wait_of(waiter).target) && !shared_.are_one(space, shared_.space_of(waiter)) &&
                visit(space, mode, ahead))
                return true;
        }
        return false;
    }

    // False if a grant has changed the order of the queue.
    template <class Granted>
    bool grant_in_one_pass(Granted granted) {
        ModeSet shut_out = 0;       // by those who still wait, and are alone in their spaces
        ModeSet maybe_shut_out = 0; // by the others, who are not in the way of their fellows
        const auto must_queue = [&](SessionId session, ModeSet wanted) {
            return (shut_out & wanted) != 0 ||
                   ((maybe_shut_out & wanted) != 0 &&
                    any_blocker_ahead(session, [](SpaceId, Mode, SessionId) { return true; }));
        };
        for (SessionId session = head_.first_waiter; session != kNoSession;) {
            const Wait& wait = wait_of(session);
            const SessionId next = wait.next;
            const SpaceId space = shared_.space_of(session);
            // Nobody further back can pass, so a long queue costs no more than a short one.
            if (!wait.converting && (head_.awaited & ~shut_out) == 0)
                return true;
            if ((!wait.converting && must_queue(session, mode_bit(wait.target))) || holders_block(space, wait.target)) {
                (shared_.is_shared(space) ? maybe_shut_out : shut_out) |= conflicts_of(wait.target);
            } else {
                remove_waiter(session);
                if (wait.has_grant)
                    set_mode(wait.grant, wait.target);
                else
                    add_grant(wait.grant, space, wait.owner, wait.target);
                // The waiter may see this without a latch and reuse its Wait at once.
                shared_.sessions[session].state.store(WaitState::Granted);
                granted(session);
                if (promote_members_of(space))
                    return false;
            }
            session = next;
        }
        return true;
    }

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
