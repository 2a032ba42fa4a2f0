"""No two bookings of a room may overlap: how one insert's cost grows with the room's bookings."""

from benchmarks.figures import Rows, duration
from benchmarks.sides import FORMS, ROW_TRIGGER, Run, Side, in_turns
from benchmarks.workloads import rule_file

_RULES = {
    "On the room": rule_file(
        room="""<rule id="no_overlap" assert="every $b in booking satisfies
        empty(booking[id != $b/id and departure > $b/arrival and $b/departure > arrival])"/>"""
    ),
    "On the booking": rule_file(
        booking="""<rule id="no_overlap" assert="empty(../booking[id != current()/id
        and departure > current()/arrival and current()/departure > arrival])"/>"""
    ),
}

_TRIGGER = """
CREATE FUNCTION no_overlap() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM room WHERE id = NEW.room_id FOR NO KEY UPDATE;
    IF EXISTS (SELECT FROM booking WHERE room_id = NEW.room_id AND id <> NEW.id
               AND departure > NEW.arrival AND NEW.departure > arrival)
    THEN RAISE check_violation; END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER no_overlap AFTER INSERT OR UPDATE ON booking
FOR EACH ROW EXECUTE FUNCTION no_overlap()"""

_FIRST_DAY, _INSERTS = "date '2000-01-01'", 8

_OVERLAP = f"""DO $$ BEGIN
    INSERT INTO booking VALUES (0, {{room}}, {_FIRST_DAY}, {_FIRST_DAY} + 3);
    RAISE 'a double booking was accepted';
EXCEPTION WHEN check_violation THEN END $$"""


def _tables(sizes: tuple[int, int], index: str) -> str:
    """A room for each size, with that many bookings and that number, among 1,000 small ones."""
    return f"""
        CREATE TABLE room (id int PRIMARY KEY);
        CREATE TABLE booking (id int PRIMARY KEY, room_id int NOT NULL REFERENCES room,
                              arrival date NOT NULL, departure date NOT NULL);
        INSERT INTO room SELECT generate_series(-1000, -1) UNION VALUES ({sizes[0]}), ({sizes[1]});
        INSERT INTO booking SELECT row_number() OVER (), id, {_FIRST_DAY} + n, {_FIRST_DAY} + n + 1
        FROM room, generate_series(1, greatest(id, 4)) AS n;
        CREATE INDEX ON booking ({index});
        ANALYZE"""


def _insert(sides: list[Side], rounds: int, room: int) -> dict[str, float]:
    """The seconds of one booking after the room's last."""

    def book(side: Side) -> float:
        days = ((n, f"{_FIRST_DAY} + {room + n}") for n in range(1, _INSERTS + 1))
        inserts = (f"INSERT INTO booking VALUES (-{n}, {room}, {d}, {d} + 1)" for n, d in days)
        return min(map(side.timed, inserts))

    for side in sides:
        side.conn.execute(_OVERLAP.format(room=room))
    result = "SELECT count(*), max(departure) FROM booking"
    return in_turns(sides, rounds, "DELETE FROM booking WHERE id < 0", book, result)


def bookings(run: Run) -> Rows:
    few = run.size(200)
    sizes, columns = (few, 10 * few), (ROW_TRIGGER, *FORMS)
    yield ["Rule", "Index", *(f"{side}: {few:,}; {10 * few:,}" for side in columns)]
    for name, rules in _RULES.items():
        for index in ("room_id", "room_id, departure"):
            sides = run.sides(_tables(sizes, index), rules, {ROW_TRIGGER: _TRIGGER})
            small, large = (_insert(sides, min(run.rounds, 2), room) for room in sizes)
            cells = (
                f"{duration(small[side])}; {large[side] / small[side]:.1f} times that"
                for side in columns
            )
            yield [name, f"`{index}`", *cells]
