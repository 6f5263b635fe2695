-- expect: pass
-- warnings: stub-role
GRANT SELECT ON orders TO the_server_cuts_every_name_short_after_its_first_sixty_three_bytes;
