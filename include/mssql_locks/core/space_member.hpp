// A Locker that can leave its locks to its lock space, and take over those that others have left. A grant names only
// the space, so it changes hands without being touched, and is never for an instant not held.
#pragma once

#include "mssql_locks/core/bequest.hpp"
#include "mssql_locks/core/locker.hpp"

namespace mssql_locks {

template <class Platform>
class SpaceMember : public Locker<Platform> {
public:
    using Locker<Platform>::Locker;

    bool has_bequests() { return this->table().space_state().bequests.load() != kNoSlot; }

    // Ends the pins, and leaves the space all else that the transaction and its workspace hold, of which nothing may be
    // counted. It inherits first, so that members who come and go leave one copy of each lock between them. After a
    // failure or an exception, as after inherit()'s, the work that needed the locks must be rolled back.
    Outcome bequeath() {
        this->close_references_since(0);
        if (!this->holds_any(Owner::Transaction))
            return Outcome::Granted;
        if (const Outcome outcome = inherit(); outcome != Outcome::Granted)
            return outcome;

        BequestList<Platform> list(this->table());
        if (!list.reserve(this->locks_of(Owner::Transaction).size() + this->locks_of(Owner::SharedWorkspace).size()))
            return Outcome::TableFull;
        for (const Owner owner : {Owner::SharedWorkspace, Owner::Transaction})
            move_locks_into(list, this->locks_of(owner));
        this->transaction_gaps().bequeath_to(this->table().space_state());
        list.publish();
        return Outcome::Granted;
    }

    // Makes what has been left to the space our own, as if we had taken it just now. OverQuota leaves it all held. An
    // exception frees what has not been taken over.
    Outcome inherit() {
        if (!has_bequests())
            return Outcome::Granted;
        const Moment start = this->now();
        const ReferenceId counting = this->open_reference();
        const ReferenceId pinning = this->open_reference();
        this->locks_of(Owner::Transaction).set_bookmark(nullptr);

        BequestList<Platform> list(this->table());
        list.take_published();
        list.drain([&](const Bequest& bequest) {
            take_over(bequest, list.place_of(bequest), *this->references().find(pinning),
                      *this->references().find(counting));
        });
        this->close_reference(pinning);
        this->revise_since(start, [](HeldLock& lock) {
            if (is_covered_from_above(lock))
                Holdings<Platform>::forget_holds(lock);
        });
        this->escalate_references(this->limits().escalation_threshold);
        this->close_reference(counting);
        const LockerLimits& limits = this->limits();
        return this->shared_count() > limits.quota + limits.withheld ? Outcome::OverQuota : Outcome::Granted;
    }

    // Calls visit(lock) on each that the transaction has in the shared table.
    template <class Visit>
    void for_each_transaction_lock(Visit visit) {
        for (const HeldLock& lock : this->locks_of(Owner::Transaction).in_order()) {
            if (lock.shared.exists())
                visit(lock);
        }
    }

    // A lock of another of our owners that would conflict with the transaction's, were they in two spaces.
    const HeldLock* find_rival_of_transaction() {
        for (const Owner owner : {Owner::Session, Owner::Cursor, Owner::SharedWorkspace, Owner::ExclusiveWorkspace}) {
            for (const HeldLock& lock : this->locks_of(owner).in_order()) {
                const HeldLock* same = this->find(lock.resource, Owner::Transaction);
                if (same != nullptr && !compatible(same->mode, lock.mode))
                    return &lock;
            }
        }
        return nullptr;
    }

    // The half of leaving the transaction's locks to an OrphanedSpace that can fail: false if the table is full.
    // Afterwards they wait in our own space, where end_space() frees them unless they have been adopted.
    bool set_aside() {
        this->close_references_since(0);
        HeldLocks<Platform>& locks = this->locks_of(Owner::Transaction);
        BequestList<Platform> list(this->table());
        if (!list.reserve(locks.size()))
            return false;
        locks.clear([&](HeldLock& lock) {
            if (!lock.shared.exists())
                return;
            list.add({lock.shared.head, lock.shared.grant});
            this->note_gone(lock);
        });
        this->transaction_gaps().bequeath_to(this->table().space_state());
        list.publish();
        return true;
    }

    // Frees the locks that have been left to the space. Cannot fail.
    void forfeit_bequests() {
        if (has_bequests())
            BequestList<Platform>(this->table()).take_published();
    }

    // Frees the announcements too. No member may still be relying on either.
    void end_space() {
        forfeit_bequests();
        this->transaction_gaps().withdraw_from(this->table().space_state());
    }

private:
    // A row, its page, its partition and its table.
    static constexpr std::size_t kLevels = 4;

    static std::size_t depth_of(const HeldLock& lock) {
        std::size_t depth = 0;
        for (const HeldLock* above = lock.parent; above != nullptr; above = above->parent)
            ++depth;
        return depth;
    }

    static bool is_covered_from_above(const HeldLock& lock) {
        for (const HeldLock* above = lock.parent; above != nullptr; above = above->parent) {
            if (above->resource.type != ResourceType::Page && includes(above->kept, cover_for(lock.mode)))
                return true;
        }
        return false;
    }

    // Level by level, since a row that has moved is older than its page.
    void move_locks_into(BequestList<Platform>& list, HeldLocks<Platform>& locks) {
        for (std::size_t depth = 0; depth < kLevels; ++depth) {
            for (const HeldLock& lock : locks.in_order()) {
                if (depth_of(lock) != depth)
                    continue;
                const HeldLock* parent = lock.parent;
                list.add({lock.shared.head, lock.shared.grant, parent != nullptr ? parent->shared.head : kNoSlot,
                          lock.kept, parent != nullptr ? parent->intent : Mode::Null, lock.tally != nullptr});
            }
        }
        locks.clear([this](HeldLock& lock) { this->note_gone(lock); });
    }

    // The slots are read without a latch: a resource's name does not change while it is held, and a grant's mode only
    // at its holder's request. Each lock is pinned, so that no parent goes before its last child has come.
    void take_over(const Bequest& bequest, const GrantRef& place, Reference<Platform>& pinning,
                   Reference<Platform>& counting) {
        const Slot* slots = this->table().shared().slots;
        const ResourceId resource = slots[place.head].head.id;
        const Mode mode = slots[place.grant].grant.mode;
        const Owner owner = slots[place.grant].grant.owner;
        HeldLocks<Platform>& locks = this->locks_of(owner);
        HeldLock* parent =
            bequest.parent_head != kNoSlot ? this->find(slots[bequest.parent_head].head.id, owner) : nullptr;

        // All that can throw.
        locks.reserve(1);
        if (pinning.pins.size() == pinning.pins.capacity())
            pinning.pins.reserve(2 * pinning.pins.size() + kLevels);
        Tally* tally = bequest.may_escalate && parent != nullptr ? &tally_for(resource, *parent, counting) : nullptr;

        HeldLock* lock = locks.find(resource, place.hash);
        if (lock == nullptr) {
            lock = &locks.add(resource, {kNoSlot, kNoSlot, place.hash}, owner, this->now());
            lock->tally = tally;
            if (tally != nullptr)
                ++tally->count;
        }
        add_grant(*lock, place, mode);
        this->hold(*lock, mode, Lifetime::Pinned);
        pinning.pins.push_back({this->now(), lock, mode});
        // Before it changes parents, which looks at what it keeps.
        lock->kept = combine(lock->kept, bequest.kept);
        if (parent != nullptr)
            this->adopt(*parent, bequest.parent_intent, *lock);
        if (bequest.kept != Mode::Null)
            this->hold(*lock, bequest.kept, Lifetime::Kept);
    }

    void add_grant(HeldLock& lock, const GrantRef& place, Mode mode) {
        const bool is_new = !lock.shared.exists();
        const Mode combined = combine(is_new ? lock.counted : lock.mode, mode);
        if (is_new)
            lock.shared = place;
        else
            this->table().merge(lock.shared, place, combined);
        // What is counted without a grant is covered by a lock above, so nobody can be in its way.
        if (is_new && combined != mode)
            this->table().weaken(place, combined);
        if (is_new || combined != lock.mode)
            this->note_granted(lock, combined, is_new);
    }

    // The members shared a scan, so their locks in one index count together, and with ours if we took part.
    Tally& tally_for(const ResourceId& resource, const HeldLock& parent, Reference<Platform>& counting) {
        Tally* found = nullptr;
        this->references().for_each_open([&](Reference<Platform>& reference) {
            for (std::size_t i = 0; i < reference.tallies_used && found == nullptr; ++i) {
                if (reference.tallies[i].hobt == resource.entity)
                    found = &reference.tallies[i];
            }
        });
        if (found != nullptr)
            return *found;
        Tally& added = counting.tally_for({resource}, this->now());
        added.target = (parent.resource.type == ResourceType::Page ? *parent.parent : parent).resource;
        return added;
    }
};

} // namespace mssql_locks
