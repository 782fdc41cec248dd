-- Habits borrowed from sample databases, Rails and Prisma.
CREATE TYPE mood AS ENUM ('calm', 'it''s "loud"', '"]); raise SystemExit #\');
CREATE DOMAIN year AS integer CHECK (VALUE > 1900);
CREATE DOMAIN label AS varchar(20) NOT NULL DEFAULT 'none';
CREATE TABLE "Artist" ("ArtistId" serial PRIMARY KEY, "Name" varchar(120));
COMMENT ON TABLE "Artist" IS E'Who plays.\n"""\nraise SystemExit \\';
COMMENT ON COLUMN "Artist"."Name" IS E'As billed on the "poster", which may differ from what the passport says.\n\\ {{ 1/0 }}';
CREATE TABLE "Track" ("TrackId" integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    "Name" text NOT NULL, "ArtistId" integer NOT NULL REFERENCES "Artist",
    "ComposerId" integer REFERENCES "Artist" ON DELETE SET NULL,
    "UnitPrice" numeric(10, 2) NOT NULL DEFAULT 0.99,
    "Gross" numeric GENERATED ALWAYS AS ("UnitPrice" * 2) STORED, words tsvector);
CREATE INDEX "ix_Track_Name" ON "Track" ("Name");
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'too quiet'; END$$;
CREATE TRIGGER no_silence BEFORE INSERT ON "Track" FOR EACH ROW WHEN (NEW."Name" = 'Silence')
    EXECUTE FUNCTION refuse();
CREATE TABLE "Playlist" ("PlaylistId" bigserial PRIMARY KEY, "Name" text);
CREATE TABLE "PlaylistTrack" ("PlaylistId" bigint REFERENCES "Playlist",
    "TrackId" integer REFERENCES "Track", last_update timestamp NOT NULL DEFAULT now(),
    PRIMARY KEY ("PlaylistId", "TrackId"));
CREATE TABLE customers (customer_id char(5) PRIMARY KEY, city char(12));
CREATE TABLE orders (order_id smallint PRIMARY KEY, customer_id char(5) REFERENCES customers);
CREATE TABLE order_details (order_id smallint REFERENCES orders, track_id integer REFERENCES "Track",
    quantity smallint NOT NULL, PRIMARY KEY (order_id, track_id));
INSERT INTO "Artist" ("Name") VALUES ('Nina Marigold'), ('The Tidal Flats');
INSERT INTO "Track" ("Name", "ArtistId", "ComposerId", "UnitPrice") VALUES
    ('Harbour Lights', 1, 2, 1.29), ('Low Water', 2, NULL, 1), ('Orphan', 2, NULL, 0.5);
INSERT INTO "Playlist" ("Name") VALUES ('Evening');
INSERT INTO "PlaylistTrack" VALUES (1, 1), (1, 2);
INSERT INTO customers VALUES ('AB', 'Oslo');
INSERT INTO orders VALUES (1, 'AB');
INSERT INTO order_details VALUES (1, 2, 4);

CREATE TABLE users (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), username text NOT NULL UNIQUE,
    password text NOT NULL, "apiToken" text, hook jsonb, is_staff boolean NOT NULL DEFAULT false,
    prefs jsonb NOT NULL DEFAULT '{"theme":"dark"}');
CREATE TABLE profiles (user_id uuid PRIMARY KEY REFERENCES users ON DELETE CASCADE, bio text,
    fan_of text REFERENCES users (username));
INSERT INTO users (username, password, "apiToken", hook) VALUES
    ('ann', 'swordfish', 'swordfish', '{"auth": {"client_secret": "swordfish"}}');
INSERT INTO profiles SELECT id, 'Sails a dinghy', 'ann' FROM users;

CREATE TABLE moods (mood mood PRIMARY KEY);
CREATE TABLE things (id serial PRIMARY KEY, mood mood, main_mood mood REFERENCES moods,
    moods mood[], tags varchar(9)[], grid integer[], days date[], ids uuid[], made year, label label,
    exact numeric, ratio real, cost money, at timestamptz, day date, opens timetz, lasts interval,
    address inet, span int4range, spot point, photo bytea, settings jsonb, anything json,
    names jsonb, seen_at bigint, noted text, "Label" text, "a :b 100%" text, "lateral" text);
INSERT INTO moods VALUES ('calm');
INSERT INTO things VALUES
    (DEFAULT, 'calm', 'calm', '{calm}', '{red,big}', '{{1,2},{3,NULL}}', '{2024-03-01,infinity}',
        '{7c9e6679-7425-40de-944b-e07fc1f90ae7}', 1999, 'first', 0.12345678901234567890123, 0.1, 12.5,
        '2024-03-01 10:00+02', '2024-03-01', '10:00+02', '1 day', '192.0.2.1', '[1,5)', '(1,2)',
        '\x00ff', '{"a": 1}', '[1, {"a": 2}]', '["x"]', 1709280000, '2024-03-01T08:00:00Z', 'L', 'b', 'l'),
    (DEFAULT, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'odd', 'NaN', 'Infinity', NULL,
        'infinity', '0044-03-15 BC', NULL, NULL, NULL, NULL, NULL, NULL,
        '{"big": 123456789012345678901234567890}', '"text"', NULL, NULL, NULL, NULL, NULL, NULL);

CREATE SCHEMA "Back Office";
CREATE TABLE "Back Office".orders (id serial PRIMARY KEY, artist_id integer REFERENCES "Artist");
INSERT INTO "Back Office".orders (artist_id) VALUES (1);
CREATE TABLE payment (payment_id serial, paid date NOT NULL, artist_id integer,
    PRIMARY KEY (paid, payment_id)) PARTITION BY RANGE (paid);
CREATE TABLE payment_2024 PARTITION OF payment FOR VALUES FROM ('2024-01-01') TO ('2025-01-01');
ALTER TABLE payment_2024 ADD FOREIGN KEY (artist_id) REFERENCES "Artist";
INSERT INTO payment (paid, artist_id) VALUES ('2024-03-01', 1);
CREATE TABLE log (line text);
CREATE TABLE rates (a text, b text, rate real, PRIMARY KEY (a, b));
CREATE TABLE _prisma_migrations (id varchar(36) PRIMARY KEY);
CREATE VIEW cheap_tracks AS SELECT * FROM "Track" WHERE "UnitPrice" < 1;
