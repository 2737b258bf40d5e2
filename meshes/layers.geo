// Two aquifers and the clay between them, 1200 m x 800 m x 45 m, as prisms.
size = 130;

Point(1) = {0, 0, 0, size}; Point(2) = {1200, 0, 0, size}; Point(3) = {1200, 550, 0, size};
Point(4) = {700, 800, 0, size}; Point(5) = {0, 800, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 1};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};

// Each list holds the new top face, the volume and the five sides. Recombine keeps the prisms.
gravel[] = Extrude {0, 0, 20} { Surface{1}; Layers{2}; Recombine; };
clay[] = Extrude {0, 0, 5} { Surface{gravel[0]}; Layers{1}; Recombine; };
sand[] = Extrude {0, 0, 20} { Surface{clay[0]}; Layers{2}; Recombine; };

Physical Volume("gravel", 1) = {gravel[1]};
Physical Volume("clay", 2) = {clay[1]};
Physical Volume("sand", 3) = {sand[1]};
Physical Surface("west", 11) = {gravel[6], clay[6], sand[6]};
Physical Surface("river", 12) = {sand[3]};
Physical Surface("top", 13) = {sand[0]};
