-- The port of bookings.tsql. It loads with or without the extension.

CREATE TABLE bookings (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    room integer NOT NULL,
    guest text NOT NULL,
    arrival date NOT NULL,
    departure date NOT NULL);
CREATE INDEX bookings_by_room ON bookings (room, arrival);

CREATE PROCEDURE book_room(p_room integer, p_guest text, p_arrival date, p_departure date) LANGUAGE plpgsql
    SET mssql_locks.isolation_level = 'serializable' AS $$
BEGIN
    IF EXISTS (SELECT * FROM bookings /* WITH (UPDLOCK) */
               WHERE room = p_room AND arrival < p_departure AND departure > p_arrival) THEN
        RAISE 'room % is taken', p_room;
    END IF;
    INSERT INTO bookings (room, guest, arrival, departure) VALUES (p_room, p_guest, p_arrival, p_departure);
END
$$;

CREATE VIEW front_desk AS
SELECT room, guest, arrival, departure FROM bookings /* WITH (NOLOCK) */;
