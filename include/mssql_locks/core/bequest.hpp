// The locks that a member has left to its space. They stay granted; the list says where they are and how they hang
// together, which only their holder's private memory knew.
//
// It is written in spare slots, three locks to a slot, so a lock that is never left pays nothing for it. A list is
// private until it is published, and again once it has been taken: it needs no latch.
#pragma once

#include "mssql_locks/core/lock_table.hpp"

#include <cstring>

namespace mssql_locks {

struct Bequest {
    SlotIndex head = kNoSlot;
    SlotIndex grant = kNoSlot;
    SlotIndex parent_head = kNoSlot; // of a lock that is earlier in the list
    Mode kept = Mode::Null;
    Mode parent_intent = Mode::Null;
    bool may_escalate = false;
};

// Frees the locks that are still in it when it ends.
template <class Platform>
class BequestList {
public:
    explicit BequestList(LockTable<Platform>& table) : table_(table), slots_(table.shared().slots) {}
    BequestList(const BequestList&) = delete;
    BequestList& operator=(const BequestList&) = delete;

    ~BequestList() {
        drain([this](const Bequest& bequest) { table_.release(place_of(bequest)); });
    }

    GrantRef place_of(const Bequest& bequest) const {
        return {bequest.head, bequest.grant, hash_of(slots_[bequest.head].head.id)};
    }

    // Makes room in a new list for `count` calls of add(). False if the table is full.
    bool reserve(std::size_t count) {
        for (std::size_t room = 0; room < count; room += kPerSlot) {
            const SlotIndex slot = table_.take_slot();
            if (slot == kNoSlot)
                return false;
            write(slot, {});
            next_of(slot) = first_;
            first_ = filling_ = slot;
            last_ = last_ == kNoSlot ? slot : last_;
        }
        return true;
    }

    void add(const Bequest& bequest) {
        Sheet sheet = read(filling_);
        sheet[filled_] = bequest;
        write(filling_, sheet);
        if (++filled_ == kPerSlot) {
            filling_ = next_of(filling_);
            filled_ = 0;
        }
    }

    // Puts the whole list ahead of the space's, so that each lock still follows its parent.
    void publish() { publish_to(table_.space_state()); }

    void publish_to(SpaceState& space) {
        if (first_ == kNoSlot)
            return;
        std::atomic<SlotIndex>& published = space.bequests;
        next_of(last_) = published.load();
        while (!published.compare_exchange_weak(next_of(last_), first_)) {
        }
        first_ = kNoSlot;
    }

    // Moves all that has been left to the space into a new list.
    void take_published() { take_from(table_.space_state()); }
    void take_from(SpaceState& space) { first_ = space.bequests.exchange(kNoSlot); }

    // Gives all that has been left to our space to another, which has nothing yet.
    void pass_published_to(SpaceId heir) {
        const SlotIndex first = table_.space_state().bequests.exchange(kNoSlot);
        for (SlotIndex slot = first; slot != kNoSlot; slot = next_of(slot)) {
            for (const Bequest& bequest : read(slot)) {
                if (bequest.grant != kNoSlot)
                    table_.reassign(place_of(bequest), heir);
            }
        }
        table_.shared().spaces[heir].bequests = first;
    }

    // Hands each to take(), in order. If that throws, the lock stays in the list.
    template <class Take>
    void drain(Take take) {
        while (first_ != kNoSlot) {
            for (const Sheet sheet = read(first_); drained_ < kPerSlot; ++drained_) {
                if (sheet[drained_].grant != kNoSlot)
                    take(sheet[drained_]);
            }
            drained_ = 0;
            const SlotIndex spent = first_;
            first_ = next_of(spent);
            table_.give_slot(spent);
        }
    }

private:
    static constexpr std::size_t kPerSlot = sizeof(ResourceHead) / sizeof(Bequest);
    using Sheet = std::array<Bequest, kPerSlot>;

    SlotIndex& next_of(SlotIndex slot) const { return slots_[slot].grant.next; }

    Sheet read(SlotIndex slot) const {
        Sheet sheet;
        std::memcpy(static_cast<void*>(&sheet), &slots_[slot].head, sizeof(sheet));
        return sheet;
    }

    void write(SlotIndex slot, const Sheet& sheet) const {
        std::memcpy(static_cast<void*>(&slots_[slot].head), &sheet, sizeof(sheet));
    }

    LockTable<Platform>& table_;
    Slot* slots_;
    SlotIndex first_ = kNoSlot;
    SlotIndex last_ = kNoSlot;
    SlotIndex filling_ = kNoSlot;
    std::size_t filled_ = 0;
    std::size_t drained_ = 0;
};

} // namespace mssql_locks
