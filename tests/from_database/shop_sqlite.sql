-- A hand-made file, with habits borrowed from sample databases, Django, Rails and Prisma.
CREATE TABLE [Artist] ([ArtistId] INTEGER NOT NULL, [Name] NVARCHAR(120),
    CONSTRAINT [PK_Artist] PRIMARY KEY ([ArtistId]));
CREATE TABLE [Track] ([TrackId] INTEGER PRIMARY KEY AUTOINCREMENT, [Name] NVARCHAR(200) NOT NULL,
    [ArtistId] INTEGER NOT NULL REFERENCES artist ON DELETE NO ACTION,
    [ComposerId] INTEGER REFERENCES [Artist] (artistid) ON DELETE SET NULL,
    [UnitPrice] NUMERIC(10,2) NOT NULL DEFAULT 0.99,
    [Gross] REAL GENERATED ALWAYS AS ([UnitPrice] * 2) VIRTUAL);
CREATE INDEX ix_Track_Name ON Track (Name);
CREATE TRIGGER no_silence BEFORE INSERT ON Track WHEN NEW.Name = 'Silence'
    BEGIN SELECT RAISE(ABORT, 'too quiet'); END;
CREATE TABLE [Playlist] ([PlaylistId] INTEGER PRIMARY KEY, [Name] TEXT);
CREATE TABLE [PlaylistTrack] ([PlaylistId] INTEGER NOT NULL REFERENCES Playlist,
    [TrackId] INTEGER NOT NULL REFERENCES Track, PRIMARY KEY ([PlaylistId], [TrackId]));
CREATE TABLE [Orders] ([OrderID] INTEGER PRIMARY KEY, [Ship Via] TEXT);
CREATE TABLE [Order Details] ([OrderID] INTEGER NOT NULL REFERENCES Orders,
    [TrackID] INTEGER NOT NULL REFERENCES Track, [Quantity] INTEGER NOT NULL,
    PRIMARY KEY ([OrderID], [TrackID]));
INSERT INTO Artist VALUES (1, 'Nina Marigold'), (2, 'The Tidal Flats');
INSERT INTO Track VALUES (1, 'Harbour Lights', 1, 2, 1.29), (2, 'Low Water', 2, NULL, 1),
    (3, 'Orphan', 77, '', 0.5);
INSERT INTO Playlist VALUES (1, 'Evening');
INSERT INTO PlaylistTrack VALUES (1, 1), (1, 2);
INSERT INTO Orders VALUES (1, 'barge');
INSERT INTO [Order Details] VALUES (1, 2, 4);

CREATE TABLE users (id integer NOT NULL PRIMARY KEY AUTOINCREMENT,
    username varchar(150) NOT NULL UNIQUE COLLATE NOCASE, password varchar(128) NOT NULL,
    "apiToken" text, legacy text, token_count integer, password_changed_at datetime,
    is_staff bool NOT NULL DEFAULT 'f', "ReportsTo" integer REFERENCES users (id),
    prefs json NOT NULL DEFAULT '{"theme":"dark"}');
CREATE TABLE profiles (user_id integer PRIMARY KEY REFERENCES users ON DELETE CASCADE, bio text);
CREATE TABLE teams (id char(32) NOT NULL PRIMARY KEY, code text NOT NULL UNIQUE, name text);
CREATE TABLE users_teams (id integer PRIMARY KEY, user_id integer NOT NULL REFERENCES users,
    team_id char(32) NOT NULL REFERENCES teams, UNIQUE (user_id, team_id));
CREATE TABLE "_Follows" ("A" integer NOT NULL REFERENCES users, "B" integer NOT NULL REFERENCES users);
CREATE TABLE badges (id BLOB PRIMARY KEY, team_code text REFERENCES teams (code)) WITHOUT ROWID;
CREATE TABLE django_session (session_key varchar(40) NOT NULL PRIMARY KEY, session_data text,
    expire_date datetime);
CREATE TABLE django_migrations (id integer PRIMARY KEY, app text);
INSERT INTO users (username, password, "apiToken", legacy, token_count, is_staff, "ReportsTo") VALUES
    ('ann', 'swordfish', 'swordfish', '$2b$12$swordfish', 3, 't', NULL),
    ('bob', 'swordfish', NULL, NULL, NULL, 'f', 1);
INSERT INTO profiles VALUES (1, 'Sails a dinghy');
INSERT INTO teams VALUES ('3f2b8c1e9d4a4b6f8a7c5e1d2f3a4b5c', 'red', 'Reds');
INSERT INTO users_teams VALUES (1, 1, '3f2b8c1e9d4a4b6f8a7c5e1d2f3a4b5c');
INSERT INTO "_Follows" VALUES (1, 2);
INSERT INTO badges VALUES (x'aa2b8c1e9d4a4b6f8a7c5e1d2f3a4b5c', 'red');
INSERT INTO django_session VALUES ('swordfish', 'swordfish', '2030-01-01 00:00:00');

CREATE TABLE events (id TEXT PRIMARY KEY, iso TEXT, day TEXT, european TEXT, unclear TEXT,
    created_at INTEGER, "updatedAt" DATETIME, julian DATETIME, mixed DATETIME, opens TIME,
    tags TEXT, anything JSON, visits INTEGER, price REAL, untyped, photo BLOB, note TEXT);
INSERT INTO events VALUES
    ('7c9e6679-7425-40de-944b-e07fc1f90ae7', '2024-03-01T08:00:00.250Z', '2024-03-01', '31.01.2024',
        '01/02/2024', 1709280000, 1709280000250, 2460370.5, '2024-03-01 08:00:00', '08:30',
        '["red","big"]', '[1, {"a": 2}]', 7, 1.5, 1, x'00ff', 'fine'),
    ('8c9e6679-7425-40de-944b-e07fc1f90ae7', '2023-12-31T23:00:00.000Z', '', '01.02.2024',
        '03/04/2024', 1609280000, '2024-01-01 00:00:00', NULL, '2024-03-01T08:30:00+02:00', NULL,
        '[]', 'not json', 'n/a', 9e999, 'two', 'text', CAST(x'636166e9' AS TEXT)),
    ('9c9e6679-7425-40de-944b-e07fc1f90ae7', NULL, NULL, NULL, NULL, NULL, 1609280000000, NULL,
        '0000-00-00 00:00:00', NULL, NULL, '5', 12, 2, x'33', x'', x'626c6f62');

CREATE TABLE "select ""x"" :y 100% (z" ("class" INTEGER PRIMARY KEY, "from" TEXT, "q" TEXT,
    "_limit" TEXT, "save" TEXT, "first name" TEXT, "first_name" TEXT, "FirstName" TEXT,
    "2nd" TEXT, "größe" TEXT, "名前" TEXT, "a :b?" TEXT, "returning" TEXT, "metadata" TEXT,
    "eng" TEXT, "l" TEXT, "a.b" TEXT, "x__gt" TEXT, "{0}" INTEGER, "%(name)s" TEXT,
    """); raise SystemExit #
\" TEXT, "parent" REFERENCES "select ""x"" :y 100% (z", "up" REFERENCES "select ""x"" :y 100% (z") ;
INSERT INTO "select ""x"" :y 100% (z" ("class", "from", "名前", "a :b?") VALUES (1, 'here', '花', 'b');
CREATE TABLE "商品" (id INTEGER PRIMARY KEY, name TEXT, gone INTEGER REFERENCES nowhere) STRICT;
INSERT INTO "商品" VALUES (1, 'teapot', 4);
CREATE TABLE log (line TEXT, count INTEGER);
INSERT INTO log (line) VALUES ('started'), ('started');
CREATE TABLE loose (code TEXT PRIMARY KEY, label TEXT);
INSERT INTO loose VALUES (NULL, 'keyless'), ('a', 'keyed');
CREATE TABLE rates (a TEXT, b TEXT, rate REAL, PRIMARY KEY (a, b)) WITHOUT ROWID;
CREATE VIEW cheap_tracks AS SELECT * FROM Track WHERE UnitPrice < 1;
CREATE VIRTUAL TABLE lyrics USING fts5(words);
