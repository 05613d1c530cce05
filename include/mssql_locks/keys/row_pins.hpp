// The locks of the row that a scan is on, from being taken until they are given back or left to the transaction.
#pragma once

#include "mssql_locks/keys/read_policy.hpp"

namespace mssql_locks {

class RowPins {
public:
    struct Set {
        PinId key = kNoPin;
        PinId row = kNoPin;
        PinId cursor = kNoPin;
        ResourceId first; // the resource that was locked first
    };

    RowPins(const ReadPolicy& policy, ReferenceId reference) : policy_(policy), reference_(reference) {}

    // The old ones go only now, so that a scan which looks again and finds the same row has kept its place.
    void replace(const Set& fresh);

    bool is_empty() const { return state_ == State::Empty; }

    // The scan is about to look at its index again.
    void note_look() { state_ = is_empty() ? State::Empty : State::HeldSinceLook; }
    bool were_held_at_look() const { return state_ == State::HeldSinceLook; }

    void accept() {
        if (!is_empty())
            hold();
    }

    void reject() {
        if (!is_empty())
            give_back_unless_guarding();
    }

    // Gives back what was held only until the next row.
    void leave_row() {
        if (unlikely((lingering_.key | lingering_.row | lingering_.cursor) != kNoPin))
            give_back(lingering_);
    }

    void give_back();
    void give_back(Set& pins) const;

private:
    enum class State : std::uint8_t { Empty, Provisional, HeldSinceLook };

    void hold();
    void give_back_unless_guarding();

    const ReadPolicy& policy_;
    ReferenceId reference_;
    State state_ = State::Empty;
    Set provisional_;
    Set lingering_;
};

} // namespace mssql_locks
