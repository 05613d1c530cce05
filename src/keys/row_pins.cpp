#include "mssql_locks/keys/row_pins.hpp"

namespace mssql_locks {

void RowPins::give_back(Set& pins) const {
    unpin(reference_, pins.cursor);
    unpin(reference_, pins.row);
    unpin(reference_, pins.key);
    pins = {};
}

void RowPins::give_back() {
    if (std::exchange(state_, State::Empty) != State::Empty)
        give_back(provisional_);
}

void RowPins::replace(const Set& fresh) {
    const bool is_same = were_held_at_look() && provisional_.first == fresh.first;
    give_back();
    provisional_ = fresh;
    state_ = is_same ? State::HeldSinceLook : State::Provisional;
}

void RowPins::hold() {
    state_ = State::Empty;
    if (provisional_.cursor != kNoPin || policy_.hold == Hold::UntilNextRow) {
        give_back(lingering_);
        lingering_.cursor = std::exchange(provisional_.cursor, kNoPin);
    }
    switch (policy_.hold) {
    case Hold::WhileReading:
        give_back(provisional_);
        break;
    case Hold::UntilNextRow:
        lingering_.key = provisional_.key;
        lingering_.row = provisional_.row;
        break;
    case Hold::Statement: // the pins go with the reference
        break;
    case Hold::Transaction:
    case Hold::ByHand:
        const Lifetime lifetime = policy_.hold == Hold::ByHand ? Lifetime::Counted : Lifetime::Kept;
        prolong(reference_, provisional_.row, lifetime);
        prolong(reference_, provisional_.key, lifetime);
        break;
    }
}

// Where gaps are guarded, a row that does not qualify must not come to.
void RowPins::give_back_unless_guarding() {
    if (policy_.range_mode == Mode::Null) {
        give_back();
        return;
    }
    unpin(reference_, std::exchange(provisional_.cursor, kNoPin));
    hold();
}

} // namespace mssql_locks
